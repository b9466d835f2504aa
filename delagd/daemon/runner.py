"""Takes one window from the source into history. The schedule, `backfill` and the demo all come through here."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import TYPE_CHECKING, Literal

from delagd.config.classes import RequestClass
from delagd.config.timetable import Timetable
from delagd.daemon.intake import WindowIntake
from delagd.daemon.isolation import JobPart
from delagd.daemon.jobs import CountJob, ReadJob
from delagd.daemon.logs import about
from delagd.daemon.status import Status
from delagd.daemon.telling import tell_stored
from delagd.daemon.worker import InProcess, Performer
from delagd.errors import DelagdError
from delagd.history.examining import Findings, Report
from delagd.history.windows import stored_requests, windows_for_baseline
from delagd.model.window import Window

if TYPE_CHECKING:
    from delagd.sources.source import Source

log = logging.getLogger(__name__)

RunOutcome = Literal["stored", "skipped", "failed", "too slow"]
Again = Literal["never", "if empty", "always"]
"""When a class reads a window that it has stored."""

_STILL_THERE = 0.9
"""With a smaller share of its stored requests, the source has begun to drop a window's spans."""
_SECONDS_A_CLASS = 0.02
"""A first guess at what a window takes."""


@dataclass
class WindowRun:
    window: Window
    again: Again
    outcomes: dict[str, RunOutcome] = field(default_factory=dict)
    """By class."""
    failure: str | None = None
    """Of the whole read."""
    spans: int | None = None
    """As in an `Overview`. None if nothing was read."""
    seconds: dict[str, float] = field(default_factory=dict)
    """How long each class's analysis took."""

    @property
    def is_lost(self) -> bool:
        """No class got anything of it."""
        return self.failure is not None or set(self.outcomes.values()) == {"failed"}

    def named(self, *outcomes: RunOutcome) -> set[str]:
        return {name for name, outcome in self.outcomes.items() if outcome in outcomes}

    def tally(self) -> Counter[RunOutcome]:
        """A read that only looked for endpoints, and failed, counts once."""
        outcomes = Counter(self.outcomes.values())
        outcomes["failed"] = max(outcomes["failed"], self.failure is not None)
        return +outcomes


@dataclass
class Runner:
    status: Status
    """Its settings, history and clock are those of the runs."""
    source: "Source | None" = None
    """None for the one that the settings name."""
    performer: Performer = field(default_factory=InProcess)
    takes: Callable[[str], bool] = lambda name: True
    """Which classes it runs."""
    finds_endpoints: bool = True
    """Only with `auto_classes`."""
    patience: timedelta | None = None
    """A class that takes longer is passed over, so that it does not hold up the others."""

    def classes(self, window: Window) -> list[RequestClass]:
        return [each for each in self.status.watched(window.end) if self.takes(each.name)]

    def run_window(self, window: Window, again: Again = "never") -> WindowRun:
        """A failure is logged and counted, and leaves the history of its classes as it was."""
        run = WindowRun(
            window, again, {each.name: "failed" for each in self.status.settings.classes if self.takes(each.name)}
        )
        try:
            self._analyse(run)
        except DelagdError as error:
            run.failure = str(error)
            names = run.named("failed")
            log.error("run failed: %s", error, extra=about(window, min(names) if len(names) == 1 else None))
            for name in names:
                self.status.count_run(name, run.failure)
        if run.failure or run.spans is not None:
            self.status.count_read(run.failure)
        return run

    def read_earlier(self, window: Window, seconds: float = math.inf) -> bool:
        """Gives a baseline to the classes that lack one, from as many of the nearest windows as that time allows.

        False if not even the nearest could be read: the runs go on without.
        """
        settings, until = self.status.settings, time.monotonic() + seconds
        if not settings.baseline.read_earlier:
            return True
        try:
            # The endpoints of this window tell which classes lack a baseline.
            if self._discovers and not any(each.automatic for each in self.status.watched(window.end)):
                list(replace(self._intake, takes=lambda name: False).read(self._job(window, [])))
            classes = self.classes(window)
            with self.status.history.reading() as connection:
                stored = stored_requests(connection, classes, window)
                unstored = [each for each in classes if each.name not in stored]
                wanted = windows_for_baseline(connection, unstored, window, Timetable(settings.schedule))
            self._survey_until(until, wanted, {each.name for each in classes})
        except DelagdError as error:
            log.warning("could not read an earlier window for the baseline: %s", error, extra=about(window))
            return False
        return True

    def count(self, windows: Sequence[Window]) -> list[int | None]:
        settings = self.status.settings
        return list(self.performer.perform(CountJob(settings, self.source, windows), settings)) if windows else []

    @property
    def _intake(self) -> WindowIntake:
        return WindowIntake(self.status, self.performer, self.patience, self.takes)

    @property
    def _discovers(self) -> bool:
        return self.finds_endpoints and self.status.settings.automatic is not None

    def _analyse(self, run: WindowRun) -> None:
        window, again, classes = run.window, run.again, self.classes(run.window)
        with self.status.history.reading() as connection:
            stored = stored_requests(connection, classes, window)
        due = [
            each
            for each in classes
            if each.name not in stored or again == "always" or (again == "if empty" and stored[each.name] == 0)
        ]
        run.outcomes = {each.name: "skipped" for each in classes}
        run.outcomes |= {each.name: "failed" for each in due}
        if not due and not self._discovers:
            log.debug("the window is already stored", extra=about(window))
            return
        for parts in self._intake.read(self._job(window, due)):
            read = [report for part in parts for report in part.reports]
            reports = [each for each in read if _is_worth_storing(each, stored, run)]
            news = self._intake.store(parts, reports)
            tell_stored(window, reports, news)
            run.outcomes |= {each.findings.request_class.name: "skipped" for each in read}
            for name, stored_run in news.runs.items():
                run.outcomes[name], run.seconds[name] = "stored", stored_run.stage_seconds["detect"]
                self.status.count_run(name, None)
            for part in parts:
                self._account(run, part)

    def _account(self, run: WindowRun, part: JobPart) -> None:
        if run.spans is None and part.overview is not None:
            run.spans = part.overview.spans
        run.outcomes |= dict.fromkeys(part.too_slow, "too slow")
        for name, failure in part.failures.items():
            run.outcomes[name] = "failed"
            self.status.count_run(name, failure)
            log.error("run failed: %s", failure, extra=about(run.window, name))

    def _survey_until(
        self, until: float, wanted: Sequence[tuple[Window, Sequence[RequestClass]]], known: set[str]
    ) -> None:
        """Oldest first, passing over those that would leave no time for the nearer ones."""
        if wanted:
            log.info("reading up to %d earlier windows for a baseline", len(wanted))
        pace = _SECONDS_A_CLASS * max((len(classes) for _, classes in wanted), default=0)
        most_left = len(wanted)
        for place, (window, lacking) in enumerate(wanted):
            started, left = time.monotonic(), len(wanted) - place
            if left == 1 or (left <= most_left and started + left * pace <= until):
                complete = known - {each.name for each in lacking}
                try:
                    self._survey(window, [each for each in self.classes(window) if each.name not in complete])
                except DelagdError as error:
                    if left == 1:
                        raise
                    # Old indices may be closed while new ones answer.
                    log.warning("could not read this window for the baseline: %s", error, extra=about(window))
                    most_left = left // 2
                pace = max(pace, time.monotonic() - started)

    def _survey(self, window: Window, classes: Sequence[RequestClass]) -> None:
        for parts in self._intake.read(replace(self._job(window, classes), is_baseline=True)):
            self._intake.store(parts, [report for part in parts for report in part.reports])

    def _job(self, window: Window, classes: Sequence[RequestClass]) -> ReadJob:
        names, settings = {each.name for each in classes}, self.status.settings
        beside = (
            [each for each in self.status.watched(window.end) if each.name not in names] if settings.automatic else []
        )
        return ReadJob(settings, self.source, window, classes, beside, self._discovers)


def _is_worth_storing(report: Report, stored: Mapping[str, int | None], run: WindowRun) -> bool:
    assert isinstance(report.findings, Findings)
    name, requests = report.findings.request_class.name, report.findings.result.requests
    if requests < _STILL_THERE * (stored.get(name) or 0):
        log.warning("left as it was stored, as the source no longer has its spans", extra=about(run.window, name))
        return False
    return name not in stored or requests > 0 or (run.again == "always" and stored[name] == 0)
