"""Plays request tables through the daemon's own runner and history, an hour a table, on a clock that does not wait."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from delagd.config.classes import RequestClass
from delagd.config.history import HistorySettings
from delagd.config.settings import Settings
from delagd.config.source import FilesSettings
from delagd.config.spans import RootSelector
from delagd.config.timetable import Timetable
from delagd.daemon.batch import run_in_order
from delagd.daemon.job import perform
from delagd.daemon.runner import Outcome, Runner
from delagd.execution.base import Executor
from delagd.history.database import History
from delagd.history.views import PatternView
from delagd.model.duration import Duration
from delagd.model.table import Reading, RequestTable
from delagd.model.window import Window
from delagd.runtime.status import ClassView, Status
from delagd.sources.base import Source

HOUR = timedelta(hours=1)
START = datetime(2026, 3, 7, 0, 5, tzinfo=UTC)


@dataclass(frozen=True)
class TableSource:
    table: RequestTable

    def read(self, request_class: RequestClass, window: Window, executor: Executor) -> Reading:
        return Reading(self.table)


@dataclass
class TablesByHour:
    """The first table is that of a replay's first window. Other windows have no traffic."""

    tables: Mapping[int, RequestTable]
    asked: list[int] = field(default_factory=list)

    def read(self, request_class: RequestClass, window: Window, executor: Executor) -> Reading:
        self.asked.append(place := place_of(window.end))
        return Reading(self.tables.get(place) or RequestTable("", np.empty(0), {}))


def place_of(window_end: datetime) -> int:
    return (window_end - START) // HOUR


def window_at(place: int) -> Window:
    start = START.replace(minute=0) + place * HOUR
    return Window(start, start + HOUR)


class Replay:
    """Its first window is 00:00 to 01:00 on 7 March 2026, and the clock stands five minutes after the latest."""

    def __init__(self, settings: Settings, history: History) -> None:
        self.now = START
        self.status = Status(settings, history, lambda: self.now)

    def play(self, table: RequestTable) -> tuple[PatternView, ...]:
        """An hour passes. Returns the first class's patterns."""
        self.now += HOUR
        outcome = self.run(table, self.now)
        if outcome != "stored":
            raise RuntimeError(f"the window was not stored: {self.view().tally.last_failure or outcome}")
        return self.view().patterns

    def run(self, table: RequestTable, at: datetime) -> Outcome:
        """The window that was the latest at that time."""
        settings = self.status.settings
        window = Timetable(settings.schedule).latest(at)
        return Runner(self.status, TableSource(table)).run_window(settings.classes[0], window, perform, expire=True)

    def backfill(self, source: Source, places: Iterable[int]) -> Counter[Outcome]:
        """As the command does, with the earlier windows that it reads and the later ones that it runs again."""
        runner = Runner(self.status, source)
        return run_in_order(runner, self.status.settings.classes, map(window_at, places), perform)

    def view(self) -> ClassView:
        return self.status.classes(observations=None)[0]

    def configure(self, **sections: Any) -> None:
        self.status.settings = replace(self.status.settings, **sections)


def request_class(name: str, slo_ms: float, **keys: Any) -> RequestClass:
    return RequestClass(name=name, slo=Duration(milliseconds=slo_ms), **{"root": RootSelector(service="web")} | keys)


def settings_in(folder: Path, slo_ms: float, **sections: Any) -> Settings:
    """With one class, `home`, unless `classes` is given."""
    defaults = {"classes": (request_class("home", slo_ms),), "history": HistorySettings(path=folder / "delagd.db")}
    return Settings(source=FilesSettings(paths=(folder,)), **defaults | sections)


@contextmanager
def replay_in(folder: Path, slo_ms: float, **sections: Any) -> Iterator[Replay]:
    settings = settings_in(folder, slo_ms, **sections)
    with History(settings.history.path) as history:
        yield Replay(settings, history)
