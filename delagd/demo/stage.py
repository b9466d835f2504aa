"""Sets the demo up: its settings, its source, and the history that it starts with."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Self

from tqdm import tqdm

from delagd.config.history import HistorySettings
from delagd.config.schedule import ScheduleSettings
from delagd.config.settings import Settings
from delagd.config.source import FilesSettings
from delagd.config.timetable import Timetable
from delagd.config.web import WebSettings
from delagd.daemon.job import perform
from delagd.daemon.runner import Runner
from delagd.demo.source import SimulatedSource
from delagd.demo.story import ENDPOINTS, FIRST, WINDOW
from delagd.errors import RunError
from delagd.history.database import History
from delagd.model.duration import Duration
from delagd.model.window import Window
from delagd.runtime.clock import Clock
from delagd.runtime.status import ClassView, Status


@dataclass(frozen=True)
class Stage:
    settings: Settings
    source: SimulatedSource

    @classmethod
    def at(cls, now: datetime, folder: Path, web: WebSettings) -> Self:
        """The delay puts the next run a whole window ahead: `new` and `regressed` last only until then."""
        present = Timetable(ScheduleSettings(every=WINDOW, delay=Duration())).latest(now).end
        settings = Settings(
            source=FilesSettings(paths=(folder,)),  # required, but the simulated source takes its place
            classes=tuple(endpoint.request_class(name) for name, endpoint in ENDPOINTS.items()),
            schedule=ScheduleSettings(every=WINDOW, delay=Duration(seconds=(now - present).seconds)),
            history=HistorySettings(path=folder / "history.db"),
            web=web,
        )
        return cls(settings, SimulatedSource(present))

    def latest_documents(self) -> Iterator[bytes]:
        return self._documents(self.source.present)

    def healthy_documents(self) -> Iterator[bytes]:
        """Of the story's first window, before anything went wrong."""
        return self._documents(self.source.present + FIRST * WINDOW)

    def _documents(self, end: datetime) -> Iterator[bytes]:
        window = Window(end - WINDOW, end)
        for name in ENDPOINTS:
            yield from self.source.documents(name, window)

    def fill_history(self, clock: Clock) -> list[ClassView]:
        """Runs the story up to the present, as `backfill` would."""
        present = self.source.present
        windows = list(Timetable(self.settings.schedule).between(present + (FIRST - 1) * WINDOW, present))
        with History(self.settings.history.path) as history:
            status = Status(self.settings, history, clock)
            runner = Runner(status, self.source)
            for window in tqdm(windows, "Analysing the shop's past", unit="window", leave=False, disable=None):
                for request_class in self.settings.classes:
                    if runner.run_window(request_class, window, perform) == "failed":
                        raise RunError(f"the demo could not analyse its class {request_class.name}")
            return status.classes(observations=None)
