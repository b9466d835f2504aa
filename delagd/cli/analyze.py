"""`delagd analyze`: a one-off analysis of trace files or a CSV table."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

import click
import msgspec
import numpy as np
from tqdm import tqdm

from delagd.analysis.analyze import analyze
from delagd.cli.inputs import Inputs, input_options
from delagd.config.web import WebSettings
from delagd.errors import InputError
from delagd.formats.tables.csv_tables import NAMELESS_ROOT
from delagd.model.duration import Duration
from delagd.model.results import Method, Result
from delagd.model.table import RequestTable
from delagd.model.text import printable
from delagd.report.html import render
from delagd.report.input_summary import Account
from delagd.report.text import text_report

_PERCENTILE = re.compile(r"p([0-9]{1,2}(?:\.[0-9]{1,9})?)")


@dataclass(frozen=True)
class _Percentile:
    rank: float

    def of(self, table: RequestTable) -> float:
        return float(np.percentile(table.latency, self.rank)) if len(table) else 0.0


def _parse_slo(text: str) -> Duration | _Percentile:
    written = text.strip().lower()
    if not written.startswith("p"):
        try:
            return Duration.parse(text)
        except InputError as error:
            raise InputError(f"--slo: {error}; or a percentile, such as p95") from None
    match = _PERCENTILE.fullmatch(written)
    if match is None or not float(match[1]):
        raise InputError(f"--slo: {text!r} is not a percentile above 0 and below 100; write p95 or p99.9")
    return _Percentile(float(match[1]))


def _check_trace_url(url: str | None) -> None:
    try:
        WebSettings(trace_url=url)
    except ValueError as error:
        raise InputError(str(error).replace("trace_url", "--trace-url", 1)) from None


@click.command("analyze")
@click.option(
    "--slo",
    "slo_text",
    required=True,
    metavar="SLO",
    help="Slower requests are violations: a duration (450ms), or a percentile of each root's latency (p95).",
)
@input_options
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
def command(inputs: Inputs, slo_text: str, method: Method, seed: int, output: str, trace_url: str | None) -> None:
    """Find why requests in trace files or a CSV table miss an SLO.

    Each root RPC is analysed by itself. FILE may also be a folder, or - for standard input.
    """
    slo = _parse_slo(slo_text)
    _check_trace_url(trace_url)
    readings = inputs.read()
    # Files without any request give one table without a root, which only carries their account.
    tables = [reading.table for reading in readings.values() if reading.table.root or len(reading.table)]
    results = [
        analyze(table, slo.of(table) if isinstance(slo, _Percentile) else slo.ms, method=method, seed=seed)
        for table in tqdm(tables, "Analysing", unit="root", leave=False, disable=None, delay=1)
    ]
    results.sort(key=_harm, reverse=True)
    account, percentile = Account.of(readings.values()), slo.rank if isinstance(slo, _Percentile) else None
    if output == "text":
        click.echo(text_report(_titled(results), account, trace_url, percentile), nl=False)
        return
    # Other output goes to a file or a program, where nobody would see a warning.
    for warning in account.warnings:
        click.echo(f"delagd: {printable(warning)}", err=True)
    if output == "json":
        document = {"classes": [result.to_dict() for result in results], **msgspec.structs.asdict(account)}
        click.echo(json.dumps(document, indent=2))
    else:
        page = render(
            "report.html", results=_titled(results), account=account, trace_url=trace_url, percentile=percentile
        )
        click.echo(page.encode(), nl=False)


def _harm(result: Result) -> tuple[bool, int, int]:
    return bool(result.patterns), result.violations, result.requests


def _titled(results: Sequence[Result]) -> list[Result]:
    """A table that names no root gets a heading that does not look like one."""
    return [
        msgspec.structs.replace(each, name="All requests") if each.name == NAMELESS_ROOT else each for each in results
    ]
