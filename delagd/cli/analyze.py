"""`delagd analyze`: a one-off analysis of trace files, a CSV table or the configured source."""

from datetime import datetime
from pathlib import Path
from typing import get_args

import click
import msgspec
from click.core import ParameterSource

from delagd.cli.analyzing.answer import Answer
from delagd.cli.analyzing.files import analyze_files
from delagd.cli.analyzing.slo import Percentile, parse_slo
from delagd.cli.inputs import Inputs, optional_input_options
from delagd.cli.options import TIME, chosen_classes, class_option
from delagd.config.loader import load_settings
from delagd.config.settings import DetectionSettings, LoggingSettings, Settings
from delagd.config.web import WebSettings
from delagd.errors import InputError, RunError
from delagd.model.results import Method, suspects
from delagd.model.text import printable
from delagd.model.window import Window
from delagd.report.figures import percent
from delagd.report.suspects import baseline_problems

SUSPECT_EXIT_CODE = 3
_MOST_UNCOMPARED = 0.1
"""Of all requests. A seldom-called root is too small to compare in every run, and must not stop each of them."""


@click.command("analyze")
@click.option(
    "--slo",
    "slo_text",
    metavar="SLO",
    help="Slower requests are violations: a duration (450ms), or a percentile of each root's latency (p95).",
)
@click.option(
    "--baseline",
    "baseline_paths",
    multiple=True,
    metavar="PATH",
    type=click.Path(path_type=Path, readable=False, allow_dash=True),
    help="Healthy traces or a table to compare with; may be repeated. A percentile SLO is then the baseline's.",
)
@click.option("--fail-on-change", is_flag=True, help="Exit 3 when a service got slower than in the baseline.")
@click.option("--from", "start", type=TIME, help="Read -c's source instead of files, from 15m (ago) or a time.")
@click.option("--to", "end", type=TIME, default="now", show_default=True, help="Written as --from is.")
@class_option
@optional_input_options
@click.option(
    "--method",
    type=click.Choice(get_args(Method)),
    default="default",
    show_default=True,
    help="The detector; `paper` is DeLag as published.",
)
@click.option(
    "--seed",
    type=click.IntRange(0, 2**32 - 1),
    default=0,
    metavar="N",
    help="The same input and seed give the same result.",
)
@click.option(
    "--format",
    "output",
    type=click.Choice(["text", "json", "html"]),
    default="text",
    show_default=True,
    help="A short report, all the data, or one page with charts.",
)
@click.option("--trace-url", metavar="URL", help="Links example traces, as in http://jaeger:16686/trace/{trace_id}.")
def command(
    inputs: Inputs,
    slo_text: str | None,
    method: Method,
    seed: int,
    output: str,
    trace_url: str | None,
    *,
    baseline_paths: tuple[Path, ...],
    fail_on_change: bool,
    start: datetime | None,
    end: datetime,
    class_names: tuple[str, ...],
) -> None:
    """Find what changed, and why requests miss an SLO.

    Each root RPC of the files is analysed by itself. FILE may also be a folder, or - for standard input.
    With -c and --from it takes no files, and asks the configured source about each class now.
    """
    _check_trace_url(trace_url)
    if start is None:
        _refuse("goes with -c FILE --from TIME", "end", "class_names")
        if not inputs.files:
            raise click.UsageError(
                "Missing argument 'FILE...'. To read the configured source, give -c FILE --from 15m."
            )
        if slo_text is None:
            raise click.UsageError("Missing option '--slo'.")
        if fail_on_change and not baseline_paths:
            raise InputError("--fail-on-change needs --baseline PATH, to tell what changed")
        if Path("-") in baseline_paths and Path("-") in inputs.files:
            raise InputError("--baseline: standard input can be read only once")
        answer = analyze_files(inputs, baseline_paths, parse_slo(slo_text), DetectionSettings(method=method, seed=seed))
    else:
        settings = _live_settings(inputs, slo_text, method, seed)
        answer, trace_url = _ask_source(settings, class_names, Window(start, end)), trace_url or settings.web.trace_url
    answer.print(output, trace_url)
    if fail_on_change and suspects(answer.results):
        raise click.exceptions.Exit(SUSPECT_EXIT_CODE)
    if answer.failures:
        raise RunError(
            f"{len(answer.failures)} of {len(answer.failures) + len(answer.results)} classes could not be read"
        )
    if fail_on_change:
        _check_compared(answer, warn=output == "text")


def _check_trace_url(url: str | None) -> None:
    try:
        WebSettings(trace_url=url)
    except ValueError as error:
        raise InputError(str(error).replace("trace_url", "--trace-url", 1)) from None


def _given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE


def _refuse(reason: str, *names: str) -> None:
    """An option that was ignored would pass for one that was obeyed."""
    for parameter in click.get_current_context().command.params:
        if parameter.name in names and _given(parameter.name):
            raise InputError(f"{parameter.opts[-1]} {reason}")


def _live_settings(inputs: Inputs, slo_text: str | None, method: Method, seed: int) -> Settings:
    """The configuration, with the options laid over it."""
    if inputs.files:
        raise InputError("--from reads the configured source, so it takes no FILE")
    if inputs.config is None:
        raise InputError("--from needs -c FILE, which names the source and the classes")
    _refuse(
        "is for files, and does not go with --from", "baseline_paths", "root", "anywhere", "span_tags", "ignore_columns"
    )
    settings = load_settings(inputs.config)
    classes = settings.classes
    if slo_text is not None:
        slo = parse_slo(slo_text)
        if isinstance(slo, Percentile) or not slo:
            raise InputError("--slo: with --from it must be a duration above 0s, or be left to the classes")
        classes = tuple(msgspec.structs.replace(each, slo=slo) for each in classes)
    detection = DetectionSettings(
        method=method if _given("method") else settings.detection.method,
        seed=seed if _given("seed") else settings.detection.seed,
    )
    return msgspec.structs.replace(settings, classes=classes, spans=inputs.rules(), detection=detection)


def _ask_source(settings: Settings, class_names: tuple[str, ...], window: Window) -> Answer:
    # Imported here, so that an analysis of files is spared the cluster's client and the history.
    from delagd.cli.analyzing.live import analyze_source
    from delagd.daemon.logs import configure_logging

    if window.start >= window.end:
        raise InputError("--from must be earlier than --to")
    configure_logging(LoggingSettings(level="warning"))
    return analyze_source(settings, chosen_classes(settings, class_names), window)


def _check_compared(answer: Answer, *, warn: bool) -> None:
    """A gate passes only what it has looked at."""
    uncompared = [result for result in answer.results if not result.baseline_requests]
    requests = sum(result.requests for result in answer.results)
    if warn:
        for line in baseline_problems(answer.results, named=len(answer.results) > 1):
            click.echo(f"delagd: {printable(line)}", err=True)
    if not requests:
        raise InputError("--fail-on-change: there is no request to compare with the baseline")
    if (share := sum(result.requests for result in uncompared) / requests) > _MOST_UNCOMPARED:
        raise InputError(f"--fail-on-change: {percent(share)} of the requests could not be compared with the baseline")
