"""The daemon's live settings, stored history, and how runs have gone since the start."""

import threading
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

from delagd.config.classes import RequestClass
from delagd.config.settings import Settings
from delagd.config.timetable import Timetable
from delagd.daemon.classes import LeftOut, current_classes
from delagd.daemon.clock import Clock, utc_now
from delagd.history.database import History
from delagd.history.reading import find_pattern, read_class
from delagd.history.views import ClassHistory, PatternView, Run, WindowCounts

_LEAST_GRACE = timedelta(seconds=45)
_GRACES_A_PERIOD = 12


@dataclass(frozen=True)
class Failure:
    at: datetime
    message: str


@dataclass(frozen=True)
class Tally:
    """Kept in memory, so that a failure is counted even when history cannot be written, and never alters it."""

    runs: int = 0
    failures: int = 0
    consecutive_failures: int = 0
    """0 once a run has succeeded."""
    last_failure: Failure | None = None

    def after(self, failure: Failure | None) -> "Tally":
        if failure is None:
            return replace(self, runs=self.runs + 1, consecutive_failures=0)
        return Tally(self.runs + 1, self.failures + 1, self.consecutive_failures + 1, failure)


@dataclass(frozen=True)
class ClassView:
    settings: RequestClass
    tally: Tally
    last_run: Run | None
    stale: bool
    """Two or more windows have finished since the one in `last_run`."""
    windows: tuple[WindowCounts, ...]
    patterns: tuple[PatternView, ...]
    """Open ones by falling impact, then resolved ones, the most recent first."""
    overdue: bool = False
    """A window should be stored by now, and is not."""


class Status:
    """Safe to share between threads. Reading raises RunError when the history file cannot be read."""

    def __init__(self, settings: Settings, history: History, clock: Clock = utc_now) -> None:
        self.settings = settings
        self.history = history
        self.clock = clock
        self.reload_succeeded = True
        self.loaded_at = clock()
        self.reads = Tally()
        """Of whole windows. It tells of a failure even before any endpoint is known."""
        self.left_out: LeftOut | None = None
        """In the latest window, with `auto_classes`."""
        self.receiver: Any = None
        """With an OTLP source, what `delagd.receiver.receiving` yields."""
        self._tallies: dict[str, Tally] = {}
        self._lock = threading.Lock()

    def watched(self, at: datetime | None = None) -> list[RequestClass]:
        """The listed classes and then the automatic ones, with their learned SLOs. It reads no results."""
        with self.history.reading() as connection:
            return current_classes(connection, self.settings, at or self.clock())

    def classes(self, among: Iterable[RequestClass] | None = None, *, observations: int | None = 0) -> list[ClassView]:
        """By default all that are watched, with their last `observations` windows (None for all)."""
        classes, trends = self.watched() if among is None else among, self.settings.trends
        with self.history.reading() as connection:
            return [self._view(each, read_class(connection, each, trends, observations)) for each in classes]

    def pattern(self, pattern_id: str) -> tuple[ClassView, PatternView] | None:
        """The pattern with all its observations, and its class."""
        classes, trends = self.watched(), self.settings.trends
        with self.history.reading() as connection:
            found = find_pattern(connection, classes, trends, pattern_id)
            if found is None:
                return None
            request_class, pattern = found
            return self._view(request_class, read_class(connection, request_class, trends, 0)), pattern

    def is_overdue(self, name: str, stored_until: datetime | None) -> bool:
        """A run gets a little time for the latest window, but only if the one before it succeeded in this process."""
        now, timetable, tally = self.clock(), Timetable(self.settings.schedule), self.tally(name)
        if tally.runs and not tally.consecutive_failures:
            period = timetable.period(now)
            now -= min(period, max(_LEAST_GRACE, period / _GRACES_A_PERIOD))
        return stored_until is None or stored_until < timetable.latest(now).end

    def is_stale(self, stored_until: datetime | None) -> bool:
        """Two or more windows have finished since."""
        return stored_until is not None and bool(
            Timetable(self.settings.schedule).missed(stored_until, self.clock(), 1)
        )

    def tally(self, name: str) -> Tally:
        return self._tallies.get(name, Tally())

    def count_run(self, name: str, failure: str | None) -> None:
        with self._lock:
            self._tallies[name] = self.tally(name).after(self._failure(failure))

    def count_read(self, failure: str | None) -> None:
        with self._lock:
            self.reads = self.reads.after(self._failure(failure))

    def end_failing(self, name: str) -> None:
        """For a class whose latest window is stored, whoever stored it and whatever became of older ones."""
        with self._lock:
            self._tallies[name] = replace(self.tally(name), consecutive_failures=0)

    def _failure(self, message: str | None) -> Failure | None:
        return None if message is None else Failure(self.clock(), message)

    def _view(self, request_class: RequestClass, stored: ClassHistory) -> ClassView:
        name, run = request_class.name, stored.last_run
        until = None if run is None else run.window.end
        stale, overdue = self.is_stale(until), self.is_overdue(name, until)
        return ClassView(request_class, self.tally(name), run, stale, stored.windows, stored.patterns, overdue)
