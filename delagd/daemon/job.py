"""The heavy part of a run: read one window of one class, and find its causes. It never touches history."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from delagd.config.classes import RequestClass
from delagd.config.settings import Settings
from delagd.execution.opening import open_executor
from delagd.model.window import Window
from delagd.sources.base import Source
from delagd.tracking.candidates import Tracked
from delagd.tracking.findings import Findings, Question, examine


@dataclass(frozen=True)
class Job:
    settings: Settings
    source: Source | None
    """None for the one that the settings name."""
    request_class: RequestClass
    window: Window
    stored: Sequence[Tracked]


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
    source, started = job.source or _configured_source(settings), time.perf_counter()
    with open_executor(settings.workers) as executor:
        reading = source.read(job.request_class, job.window, executor)
        read = time.perf_counter()
        question = Question(
            reading.table, job.request_class, job.stored, settings.detection, settings.trends.min_requests
        )
        (findings,) = executor.map(examine, [question])
    stages = {"read": read - started, "detect": time.perf_counter() - read}
    return Report(
        findings,
        reading.spans,
        dict(reading.dropped),
        dict(reading.repaired),
        tuple(reading.warnings),
        stages,
        dict(reading.cost),
    )


def _configured_source(settings: Settings) -> Source:
    # Imported here, so that the serving process is spared the cluster's client and the decoders.
    from delagd.sources.opening import open_source

    return open_source(settings.source, settings.spans)
