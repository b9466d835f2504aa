"""What a worker does: read one window for many classes and examine each, or count spans. It writes no history."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from delagd.config.classes import RequestClass
from delagd.config.settings import Settings
from delagd.daemon.classes import Seen
from delagd.daemon.executors.base import Executor
from delagd.daemon.faults import describe_fault
from delagd.daemon.slos import Latencies, latencies_in, still_learning, with_first_slo
from delagd.errors import DelagdError
from delagd.history.database import snapshot
from delagd.history.examining import Past, Report, examine, survey
from delagd.history.windows import recall
from delagd.model.table import Reading
from delagd.model.window import Window

if TYPE_CHECKING:
    from delagd.sources.source import Source


class Overview(NamedTuple):
    """What a read tells of the window as a whole."""

    spans: int
    """What `CountJob` gave just before the read. Where that is None, only whether it is zero has a meaning."""
    endpoints: Sequence[Seen]
    latencies: Mapping[str, Latencies]
    """Of the classes that are still learning their SLO."""


@dataclass(frozen=True)
class ReadJob:
    """Yields an overview, and then for each class in order its report, or the reason why it has none."""

    settings: Settings
    source: "Source | None"
    """None for the one that the settings name."""
    window: Window
    classes: Sequence[RequestClass]
    beside: Sequence[RequestClass] = ()
    """These take their requests, so that no automatic class does, but are not read."""
    finds_endpoints: bool = False
    is_baseline: bool = False
    """The window is read only to serve later ones."""

    def __call__(self, executor: Executor) -> Iterator[Overview | Report | str]:
        started, source = time.perf_counter(), self.source or _configured_source(self.settings)
        read = source.read(self.window, self.classes, endpoints=self.finds_endpoints, beside=self.beside)
        seconds = time.perf_counter() - started
        readings = {name: each for name, each in read.readings.items() if isinstance(each, Reading)}
        with snapshot(self.settings.history.path) as connection:
            learning = still_learning(connection, self.classes) & readings.keys()
            latencies = {name: latencies_in(readings[name].table) for name in learning}
            classes = [
                with_first_slo(each, latencies.get(each.name, {})) for each in self.classes if each.name in readings
            ]
            pasts = recall(connection, self.settings, classes, self.window)
        skipped = self.settings.automatic.skip if self.settings.automatic else ()
        endpoints = [each for each in read.endpoints if each.kind not in skipped]
        seen = [Seen(each.root.service, each.root.operation or "", each.requests) for each in endpoints]
        requests = len(read.endpoints) + sum(len(each.table) for each in readings.values())
        yield Overview(requests if read.count is None else read.count, seen, latencies)
        tasks = [
            _Task(
                readings[each.name],
                past,
                self.is_baseline,
                seconds / len(classes),
                _part(read.cost, place, len(classes)),
            )
            for place, (each, past) in enumerate(zip(classes, pasts, strict=True))
        ]
        reports = executor.map(_examine, tasks)
        for each in self.classes:
            yield next(reports) if each.name in readings else str(read.readings[each.name])


@dataclass(frozen=True)
class CountJob:
    """Yields for each window a number that grows with its spans, or None if the source has none."""

    settings: Settings
    source: "Source | None"
    windows: Sequence[Window]

    def __call__(self, executor: Executor) -> Iterator[int | None]:
        yield from (self.source or _configured_source(self.settings)).counts(self.windows)


class _Task(NamedTuple):
    reading: Reading
    past: Past
    is_baseline: bool
    read_seconds: float
    cost: Mapping[str, int]


def _examine(task: _Task) -> Report | str:
    reading, started = task.reading, time.perf_counter()
    try:
        findings = (survey if task.is_baseline else examine)(reading.table, task.past, reading.gap)
    except DelagdError as error:
        return str(error)
    except Exception as error:  # noqa: BLE001 - one class's fault must not fail the others
        return describe_fault(error, task.past.request_class.name)
    stages = {"read": task.read_seconds, "detect": time.perf_counter() - started}
    account = dict(reading.dropped), dict(reading.repaired), tuple(reading.warnings)
    return Report(findings, reading.spans, *account, stages, task.cost)


def _part(cost: Mapping[str, int], place: int, classes: int) -> dict[str, int]:
    """The classes share the cost of a read, in whole numbers that add up to it."""
    return {unit: total // classes + (place < total % classes) for unit, total in cost.items()}


def _configured_source(settings: Settings) -> "Source":
    # Imported here, so that the serving process is spared the stores' clients and the decoders.
    from delagd.sources.opening import source_of

    return source_of(settings, keep=True)
