"""Tries a source and its classes, and says what to change where they find nothing."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from difflib import SequenceMatcher
from functools import cache, partial
from typing import NamedTuple

import msgspec

from delagd.config.classes import RequestClass
from delagd.config.schedule import ScheduleSettings
from delagd.config.source import ElasticsearchSettings, FilesSettings, SourceSettings, TlsSettings
from delagd.config.spans import RootSelector, SpanRules
from delagd.errors import RunError
from delagd.execution.base import InlineExecutor
from delagd.model.table import Reading
from delagd.model.window import Window
from delagd.sources.cluster.client import Client, UnreadableError
from delagd.sources.cluster.indices import busy_window
from delagd.sources.cluster.search import NoIndexError, Searcher
from delagd.sources.cluster.source import ClusterSource
from delagd.sources.files import FilesSource
from delagd.sources.load import describe_load, estimate_run, rate_problem
from delagd.sources.progress import Progress
from delagd.sources.survey import RootRpc, Survey, survey

_TRIED_REQUESTS = 200
_SUGGESTIONS = 3


class Finding(NamedTuple):
    ok: bool
    text: str


def diagnose(
    settings: SourceSettings,
    rules: SpanRules,
    classes: Sequence[RequestClass],
    window: Window,
    schedule: ScheduleSettings | None = None,
) -> list[Finding]:
    """A failure of the source is a finding, and the last. Bad settings, such as a missing secret, raise InputError.

    With a schedule, the load on a cluster is estimated too.
    """
    findings: list[Finding] = []
    try:
        if isinstance(settings, FilesSettings):
            findings.extend(_try_files(settings, rules, classes))
        else:
            findings.extend(_try_cluster(settings, rules, classes, window, schedule))
    except RunError as error:
        findings.append(Finding(False, str(error)))
    return findings


def _try_files(settings: FilesSettings, rules: SpanRules, classes: Sequence[RequestClass]) -> Iterator[Finding]:
    """Files are mostly of the past, for `backfill`, so a class is tried on all that they hold."""
    source = FilesSource(settings, rules)
    yield Finding(True, f"source.paths matches {len(source.paths()):,} files or folders")
    seen = cache(partial(survey, settings, rules, None))
    for request_class in classes:
        (reading,) = source.readings(request_class.root, None)
        yield _judge(request_class, reading, "in the files", seen)


def _try_cluster(
    settings: ElasticsearchSettings,
    rules: SpanRules,
    classes: Sequence[RequestClass],
    window: Window,
    schedule: ScheduleSettings | None,
) -> Iterator[Finding]:
    settings = msgspec.structs.replace(settings, retries=min(1, settings.retries))
    nodes = {url: _try_node(settings, url) for url in settings.urls}
    yield from nodes.values()
    if not any(finding.ok for finding in nodes.values()):
        return
    settings = _with_urls(settings, [url for url, finding in nodes.items() if finding.ok])
    with Client(settings) as client:
        tried = busy_window(client, window, datetime.now(UTC))
    where = f"source.index {settings.index_pattern!r} holds"
    if tried == window:
        yield Finding(True, f"{where} {settings.format} spans in the latest window")
    else:
        # Spans newer than the window are those of a store that was just set up: the next run will find them.
        newest = f"the newest is from {tried.end:%Y-%m-%d %H:%M} UTC, so classes are tried up to then"
        yield Finding(tried.end > window.end, f"{where} no {settings.format} span in the latest window; {newest}")
    seen = cache(partial(survey, settings, rules, tried))
    progress = Progress(f"trying class {{:,}} of {len(classes):,}")
    source, runs = ClusterSource(settings, rules, _TRIED_REQUESTS), []
    for request_class in classes:
        progress.advance(1)
        reading = source.read(request_class, tried, InlineExecutor(), lambda _: True)
        runs.append(estimate_run(settings, reading))
        yield _judge(request_class, reading, "in the window", seen)
    if schedule is not None:
        yield Finding(True, describe_load(runs, schedule, window.end))
        if problem := rate_problem(runs, settings, schedule):
            yield Finding(*problem)


def _try_node(settings: ElasticsearchSettings, url: str) -> Finding:
    alone = _with_urls(settings, [url])
    try:
        with Client(alone) as client, suppress(NoIndexError, UnreadableError):
            Searcher(client, SpanRules()).finds_any({"match_none": {}})
    except RunError as error:
        return Finding(False, str(error))
    return Finding(True, f"{alone.public_urls[0]} answers searches")


def _with_urls(settings: ElasticsearchSettings, urls: Sequence[str]) -> ElasticsearchSettings:
    secure = any(url.lower().startswith("https:") for url in urls)
    return msgspec.structs.replace(settings, urls=tuple(urls), tls=settings.tls if secure else TlsSettings())


def _judge(request_class: RequestClass, reading: Reading, where: str, seen: Callable[[], Survey]) -> Finding:
    table, subject = reading.table, f"class {request_class.name}"
    if not len(table):
        advice = [each for each in reading.warnings if not each.startswith("No request has the root")]
        nearest = _nearest(request_class.root, seen())
        return Finding(False, " ".join((f"{subject} matches no request {where}.", *advice, *nearest)))
    over = table.count(table.latency > request_class.slo.ms) / table.count()
    requests, rpcs = _counted(round(table.count()), "request"), _counted(len(table.time), "RPC")
    text = f"{subject}: {requests} {where}, {over:.1%} over {request_class.slo.ms:,.12g}ms, calling {rpcs}."
    if over == 1:
        text += " With no healthy request to compare them with, no pattern can be found; raise the SLO."
    return Finding(True, " ".join((text, *reading.warnings)))


def _nearest(selector: RootSelector, seen: Survey) -> list[str]:
    if not seen.roots:
        return []
    operation = selector.operation or selector.operation_pattern or ""
    wanted = " ".join((f"{selector.service}:{operation}", *selector.tags.values()))

    def distance(root: RootRpc) -> float:
        return -SequenceMatcher(None, wanted.lower(), root.name.lower()).ratio()

    nearest = sorted(seen.roots, key=distance)[:_SUGGESTIONS]
    listed = (f"{root.as_yaml()} ({_counted(root.requests, 'request')})" for root in nearest)
    return [f"Nearest roots: {', '.join(listed)}.", *seen.rewrites]


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
