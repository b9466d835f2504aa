"""The daemon's live settings, stored history, and how runs have gone since the start."""

import threading
from dataclasses import dataclass, replace
from datetime import datetime

from delagd.config.classes import RequestClass
from delagd.config.settings import Settings
from delagd.config.timetable import Timetable
from delagd.daemon.clock import Clock, utc_now
from delagd.history.database import History
from delagd.history.reading import find_pattern, read_class
from delagd.history.views import ClassHistory, PatternView, Run, WindowCounts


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


class Status:
    """Safe to share between threads. Reading raises RunError when the history file cannot be read."""

    def __init__(self, settings: Settings, history: History, clock: Clock = utc_now) -> None:
        self.settings = settings
        self.history = history
        self.clock = clock
        self.reload_succeeded = True
        self.loaded_at = clock()
        self._tallies: dict[str, Tally] = {}
        self._lock = threading.Lock()

    def classes(self, *, observations: int | None = 0) -> list[ClassView]:
        """The configured classes, with their last `observations` windows (None for all)."""
        settings = self.settings
        with self.history.reading() as connection:
            return [
                self._view(each, read_class(connection, each, settings.trends, observations))
                for each in settings.classes
            ]

    def pattern(self, pattern_id: str) -> tuple[ClassView, PatternView] | None:
        """The pattern with all its observations, and its class."""
        settings = self.settings
        with self.history.reading() as connection:
            found = find_pattern(connection, settings.classes, settings.trends, pattern_id)
            if found is None:
                return None
            request_class, pattern = found
            return self._view(request_class, read_class(connection, request_class, settings.trends, 0)), pattern

    def tally(self, name: str) -> Tally:
        return self._tallies.get(name, Tally())

    def count_run(self, name: str, failure: str | None) -> None:
        with self._lock:
            before = self.tally(name)
            after = replace(before, runs=before.runs + 1, consecutive_failures=0)
            if failure is not None:
                streak = before.consecutive_failures + 1
                after = Tally(after.runs, before.failures + 1, streak, Failure(self.clock(), failure))
            self._tallies[name] = after

    def end_failing(self, name: str) -> None:
        """For a class whose latest window is stored, whoever stored it and whatever became of older ones."""
        with self._lock:
            self._tallies[name] = replace(self.tally(name), consecutive_failures=0)

    def _view(self, request_class: RequestClass, stored: ClassHistory) -> ClassView:
        run, timetable = stored.last_run, Timetable(self.settings.schedule)
        stale = run is not None and len(timetable.missed(run.window.end, self.clock(), most=1)) > 0
        return ClassView(request_class, self.tally(request_class.name), run, stale, stored.windows, stored.patterns)
