"""Tries a source and its classes, and says what to change where they find nothing."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from difflib import SequenceMatcher
from functools import cache, partial
from typing import NamedTuple

import msgspec

from delagd.config.classes import AutoClassSettings, AutomaticClass, RequestClass
from delagd.config.schedule import ScheduleSettings
from delagd.config.settings import Settings
from delagd.config.source import SEARCH_IN_DOCUMENTS, ElasticsearchSettings, FilesSettings, ServerSettings, TlsSettings
from delagd.config.spans import RootSelector, SpanRules
from delagd.errors import DelagdError, RunError
from delagd.model.duration import Duration
from delagd.model.table import Reading
from delagd.model.window import Window
from delagd.sources.cluster.client import Client, UnreadableError
from delagd.sources.cluster.indices import busy_window
from delagd.sources.cluster.search import NoIndexError, Searcher
from delagd.sources.discovery.load import Load, describe_load, estimate_run
from delagd.sources.discovery.survey import ALL_TIME, Survey, as_yaml, survey
from delagd.sources.endpoints import Endpoint
from delagd.sources.files import matching_paths
from delagd.sources.opening import source_of

DATA_PREPPER_DELAY = Duration(minutes=7)
"""It holds the spans of a trace for up to two of its intervals of three minutes."""
_HOUR = timedelta(hours=1)
_LONGER = "in the last hour"
_TRIED_TRACES = 2000
_SUGGESTIONS = 3


class Check(NamedTuple):
    ok: bool
    text: str


def diagnose(settings: Settings, window: Window) -> Iterator[Check]:
    """A failure of the source is the last check. Bad settings, such as a missing secret, raise InputError."""
    try:
        if isinstance(settings.source, FilesSettings):
            yield Check(True, f"source.paths matches {len(matching_paths(settings.source)):,} files or folders")
            yield from _try_classes(settings, ALL_TIME)
        elif isinstance(settings.source, ElasticsearchSettings):
            yield from _try_cluster(settings, settings.source, window)
        else:
            yield from _try_classes(settings, window)
    except RunError as error:
        yield Check(False, str(error))


def delay_warning(settings: Settings) -> str | None:
    source = settings.source
    if (
        isinstance(source, ElasticsearchSettings)
        and source.format == "data_prepper"
        and settings.schedule.delay < DATA_PREPPER_DELAY
    ):
        return (
            f"Data Prepper may hold spans for six minutes, but schedule.delay is {settings.schedule.delay}. Windows "
            f"will be read before they are whole; set it to {DATA_PREPPER_DELAY}, or lower its trace_flush_interval."
        )
    return None


def _try_cluster(settings: Settings, cluster: ElasticsearchSettings, window: Window) -> Iterator[Check]:
    cluster = msgspec.structs.replace(cluster, retries=min(1, cluster.retries))
    nodes = {url: _try_node(cluster, url) for url in cluster.urls}
    yield from nodes.values()
    if not any(check.ok for check in nodes.values()):
        return
    cluster = _with_urls(cluster, [url for url, check in nodes.items() if check.ok])
    with Client(cluster) as client:
        tried = busy_window(client, window, datetime.now(UTC))
    where = f"source.index {cluster.index_pattern!r} holds"
    if tried == window:
        yield Check(True, f"{where} {cluster.format} spans in the latest window")
    else:
        # Spans newer than the window are those of a store that was just set up: the next run will find them.
        newest = f"the newest is from {tried.end:%Y-%m-%d %H:%M} UTC, so classes are tried up to then"
        yield Check(tried.end > window.end, f"{where} no {cluster.format} span in the latest window; {newest}")
    yield from _try_classes(msgspec.structs.replace(settings, source=cluster), tried)


def _try_classes(settings: Settings, window: Window) -> Iterator[Check]:
    """A window of a minute may well lack a quiet class, so one that is empty gets a second try on a longer time."""
    source, where = source_of(settings), "in the files" if window == ALL_TIME else "in the window"
    fewer = msgspec.structs.replace(source.sample, per_window=min(source.sample.per_window, _TRIED_TRACES))
    read, classes = replace(source, sample=fewer).read, list(settings.classes)
    longer = _longer(window, settings.schedule)
    if auto := settings.automatic:
        endpoints = read(window, [], endpoints=True, beside=classes).endpoints
        if endpoints or longer == window:
            yield _judge_automatic(auto, endpoints, where, bool(classes))
        else:
            yield _judge_automatic(
                auto, read(longer, [], endpoints=True, beside=classes).endpoints, _LONGER, bool(classes)
            )
        watched = _watched(auto, endpoints)[: auto.limit]
        classes += (AutomaticClass(name=f"#{n}", root=each.root, slo=auto.slo) for n, each in enumerate(watched))
    trial, seen = read(window, classes), cache(partial(survey, source, longer))
    empty = [each for each in settings.classes if not _has_rows(trial.readings[each.name])]
    again = read(longer, empty).readings if empty and longer != window else {}
    for each in settings.classes:
        yield _judge(
            each, again.get(each.name, trial.readings[each.name]), _LONGER if each.name in again else where, seen
        )
    if trial.gap:
        yield Check(True, trial.gap)
    if isinstance(settings.source, ServerSettings):
        yield from _judge_load(
            settings.source, settings.schedule, estimate_run(settings.source, trial, source.sample), window
        )


def _longer(window: Window, schedule: ScheduleSettings) -> Window:
    """It takes in the spans that came since the window, which are all that a new store has."""
    length = window.end - window.start
    return window if length >= _HOUR else Window(window.end - _HOUR, window.end + schedule.delay + length)


def _has_rows(reading: Reading | DelagdError) -> bool:
    return isinstance(reading, Reading) and len(reading.table) > 0


def _watched(auto: AutoClassSettings, endpoints: Sequence[Endpoint]) -> list[Endpoint]:
    return [each for each in endpoints if each.kind not in auto.skip and auto.admits(each.name)]


def _judge_load(server: ServerSettings, schedule: ScheduleSettings, run: Load, window: Window) -> Iterator[Check]:
    yield Check(True, describe_load(run, schedule, window.end))
    rate = server.max_documents_per_second
    seconds = (run.documents + SEARCH_IN_DOCUMENTS * run.searches) / rate if rate else 0
    if seconds > schedule.timeout.total_seconds():
        yield Check(
            False,
            f"at source.max_documents_per_second a run takes {seconds:,.0f} s, longer than schedule.timeout; "
            "raise either, or lower sample.per_window",
        )


def _judge_automatic(auto: AutoClassSettings, seen: Sequence[Endpoint], where: str, has_others: bool) -> Check:
    watched = _watched(auto, seen)
    text = f"auto_classes: {_counted(len(watched), 'endpoint')} {where}"
    if len(watched) > auto.limit:
        text += f", of which auto_classes.limit keeps the busiest {auto.limit:,}"
    if skipped := len(seen) - len(watched):
        text += f"; {skipped:,} more are health checks, streams or excluded"
    return Check(bool(watched) or has_others, text + ".")


def _try_node(settings: ElasticsearchSettings, url: str) -> Check:
    alone = _with_urls(settings, [url])
    try:
        with Client(alone) as client, suppress(NoIndexError, UnreadableError):
            Searcher(client, SpanRules()).finds_any({"match_none": {}})
    except RunError as error:
        return Check(False, str(error))
    return Check(True, f"{alone.public_urls[0]} answers searches")


def _with_urls(settings: ElasticsearchSettings, urls: Sequence[str]) -> ElasticsearchSettings:
    secure = any(url.lower().startswith("https:") for url in urls)
    return msgspec.structs.replace(settings, urls=tuple(urls), tls=settings.tls if secure else TlsSettings())


def _judge(
    request_class: RequestClass, reading: Reading | DelagdError, where: str, seen: Callable[[], Survey]
) -> Check:
    subject = f"class {request_class.name}"
    if isinstance(reading, DelagdError):
        return Check(False, f"{subject}: {reading}")
    if not len(table := reading.table):
        advice = [each for each in reading.warnings if not each.startswith("No request has the root")]
        nearest = _nearest(request_class.root, seen())
        return Check(False, " ".join((f"{subject} matches no request {where}.", *advice, *nearest)))
    over = table.count(table.latency > request_class.slo.ms) / table.count()
    slo = f"{over:.1%} over {request_class.slo.ms:,.12g}ms" if request_class.slo else "with an SLO to be learned"
    requests, rpcs = _counted(round(table.count()), "request"), _counted(len(table.time), "RPC")
    text = f"{subject}: {requests} {where}, {slo}, calling {rpcs}."
    if over == 1 and request_class.slo:
        text += " With no healthy request to compare them with, no pattern can be found; raise the SLO."
    return Check(True, " ".join((text, *reading.warnings)))


def _nearest(selector: RootSelector, seen: Survey) -> list[str]:
    if not seen.roots:
        return []
    operation = selector.operation or selector.operation_pattern or ""
    wanted = " ".join((f"{selector.service}:{operation}", *selector.tags.values()))

    def distance(root: Endpoint) -> float:
        return -SequenceMatcher(None, wanted.lower(), root.name.lower()).ratio()

    nearest = sorted(seen.roots, key=distance)[:_SUGGESTIONS]
    listed = (f"{as_yaml(root.root)} ({_counted(root.requests, 'request')})" for root in nearest)
    return [f"Nearest roots: {', '.join(listed)}.", *seen.rewrites]


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
