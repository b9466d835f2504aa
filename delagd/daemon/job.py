"""The heavy part of a run: read one window of one class, and find its causes. It never touches history."""

import inspect
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from delagd.analysis.doubt import is_settled
from delagd.changes import summarize
from delagd.config.classes import RequestClass
from delagd.config.settings import Settings
from delagd.daemon.executors import open_executor
from delagd.model.table import Reading, RequestTable
from delagd.model.tasks import Executor
from delagd.model.window import Window
from delagd.sources.base import Source
from delagd.tracking.candidates import Tracked
from delagd.tracking.findings import Findings, Question, examine, survey
from delagd.tracking.verdicts import Past, judge


@dataclass(frozen=True)
class Job:
    settings: Settings
    source: Source | None
    """None for the one that the settings name."""
    request_class: RequestClass
    window: Window
    stored: Sequence[Tracked]
    past: Past | None = field(default_factory=Past)
    """None for a window that is only read to serve as a baseline."""
    listing: str | None = None
    """Jobs that give the same text here share one look at which files a source has."""


@dataclass(frozen=True)
class Report:
    findings: Findings
    spans: int
    dropped: Mapping[str, int]
    repaired: Mapping[str, int]
    warnings: tuple[str, ...]
    stage_seconds: Mapping[str, float]
    cost: Mapping[str, int] = field(default_factory=dict)


def perform(job: Job) -> Report:
    """In the calling process, with no deadline; `Worker.perform` gives it both a process and a deadline."""
    settings = job.settings
    source, started = job.source or _configured_source(job), time.perf_counter()
    with open_executor(settings.workers) as executor:
        reading = _read(source, job, executor)
        read = time.perf_counter()
        rules = settings.detection, settings.trends.min_requests
        question = Question(reading.table, job.request_class, job.stored, *rules, job.past or Past())
        (findings,) = executor.map(survey if job.past is None else examine, [question])
    stages = {"read": read - started, "detect": time.perf_counter() - read}
    account = dict(reading.dropped), dict(reading.repaired), tuple(reading.warnings)
    return Report(findings, reading.spans, *account, stages, dict(reading.cost))


def _read(source: Source, job: Job, executor: Executor) -> Reading:
    # A source that was written before `enough` existed reads all that it did.
    if "enough" not in inspect.signature(source.read).parameters:
        return source.read(job.request_class, job.window, executor)
    return source.read(job.request_class, job.window, executor, enough=partial(_is_enough, job))


def _is_enough(job: Job, table: RequestTable) -> bool:
    if job.past is None:
        return True
    return is_settled(table, job.request_class.slo.ms, judge(summarize(table), job.past)[0])


def _configured_source(job: Job) -> Source:
    # Imported here, so that the serving process is spared the cluster's client and the decoders.
    from delagd.sources.files import FilesSource
    from delagd.sources.opening import open_source

    source = open_source(job.settings.source, job.settings.spans)
    return source.keeping_spans(job.settings.history.path, job.listing) if isinstance(source, FilesSource) else source
