"""Runs one class over one window. The schedule, `run --once`, `backfill` and the demo all come through here."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from typing import Literal

from delagd.config.classes import RequestClass
from delagd.config.settings import Settings
from delagd.config.timetable import Timetable
from delagd.daemon.job import Job, Report
from delagd.daemon.logs import rfc3339
from delagd.errors import DelagdError, RunError
from delagd.history.past import is_stored, stored_until, tracked_patterns
from delagd.history.recording import OutdatedError, prune, record
from delagd.history.views import Run
from delagd.model.window import Window
from delagd.runtime.status import Status
from delagd.sources.base import Source
from delagd.tracking.states import State

log = logging.getLogger(__name__)

Perform = Callable[[Job], Report]
Outcome = Literal["stored", "skipped", "failed"]

_ATTEMPTS = 3
_FAILURES_TO_GIVE_UP = 2


class Runner:
    def __init__(self, status: Status, source: Source | None = None) -> None:
        """Settings, history and clock are those of `status`. Without a source, the settings name one."""
        self._status = status
        self._source = source
        self._passed_over: dict[str, set[Window]] = {}

    def run_window(
        self, request_class: RequestClass, window: Window, perform: Perform, *, expire: bool = False
    ) -> Outcome:
        """A stored window is skipped. A failure is logged and counted, and leaves history as it was.

        With `expire`, what has passed its retention is dropped in the same transaction.
        """
        fields = {"request_class": request_class.name, "window_end": rfc3339(window.end)}
        try:
            stored = self._analyze(request_class, window, perform, expire)
        except DelagdError as error:
            self._status.count_run(request_class.name, str(error))
            log.error("run failed: %s", error, extra=fields)
            return "failed"
        if stored is None:
            log.debug("the window is already stored", extra=fields)
            return "skipped"
        self._status.count_run(request_class.name, None)
        _log_run(*stored, fields)
        return "stored"

    def catch_up(self, request_class: RequestClass, perform: Perform) -> None:
        """Runs the windows missed since the last stored one, oldest first, and then the latest.

        A window that always fails must not hold back the later ones, nor an outage cost a time-out for each. So it
        moves on to the latest, and tries what it passed over once more after a later run has succeeded.
        """
        settings, now = self._status.settings, self._status.clock()
        timetable = Timetable(settings.schedule)
        earlier = self._passed_over.pop(request_class.name, set())
        left = self._run_in_turn(request_class, self._missed(request_class, timetable, now), perform)
        latest = timetable.latest(now)
        if self.run_window(request_class, latest, perform, expire=True) == "failed":
            left |= earlier | {latest}
        else:
            if lost := self._run_in_turn(request_class, _oldest_first(earlier - left), perform):
                _log_gap("some windows keep failing", request_class, min(window.start for window in lost))
            self._status.end_failing(request_class.name)
        self._passed_over[request_class.name] = set(_oldest_first(left)[::-1][: settings.schedule.catch_up])

    def _run_in_turn(self, request_class: RequestClass, windows: Sequence[Window], perform: Perform) -> set[Window]:
        """Returns those that it did not store."""
        left, failures = set(windows), 0
        for window in windows:
            if self.run_window(request_class, window, perform) != "failed":
                left.remove(window)
                failures = 0
            elif (failures := failures + 1) == _FAILURES_TO_GIVE_UP:
                break
        return left

    def _missed(self, request_class: RequestClass, timetable: Timetable, now: datetime) -> list[Window]:
        try:
            with self._status.history.reading() as connection:
                newest = stored_until(connection, request_class)
        except RunError:
            return []  # The latest window meets the same fault, and reports it.
        if newest is None:
            return []
        if newest > now:
            message = "history has a window that ends at %s, which hides all earlier results; the clock is or was wrong"
            log.error(message, rfc3339(newest), extra={"request_class": request_class.name})
        most = self._status.settings.schedule.catch_up
        missed = timetable.missed(newest, now, most + 1)
        if len(missed) > most:
            _log_gap("more windows were missed than schedule.catch_up allows", request_class, newest)
            return missed[1:]
        return missed

    def _analyze(
        self, request_class: RequestClass, window: Window, perform: Perform, expire: bool
    ) -> tuple[Run, Mapping[str, State]] | None:
        settings, history = self._status.settings, self._status.history
        for _ in range(_ATTEMPTS):
            with history.reading() as connection:
                if is_stored(connection, request_class, window):
                    return None
                stored = tracked_patterns(connection, request_class, window, settings.trends)
            report = perform(Job(settings, self._source, request_class, window, stored))
            try:
                return self._store(settings, request_class, window, report, {each.id for each in stored}, expire)
            except OutdatedError:
                continue
        raise RunError("another delagd kept changing the class's patterns during the run")

    def _store(
        self,
        settings: Settings,
        request_class: RequestClass,
        window: Window,
        report: Report,
        known: set[str],
        expire: bool,
    ) -> tuple[Run, Mapping[str, State]] | None:
        findings, now = report.findings, self._status.clock()
        account = (report.spans, report.dropped, report.repaired, report.warnings, report.stage_seconds, report.cost)
        run = Run(window, now, findings.enough_traffic, findings.result, *account)
        with self._status.history.writing() as connection:
            if is_stored(connection, request_class, window):
                return None
            news = record(connection, request_class, run, findings.sightings, known, settings.trends)
            if expire:
                prune(connection, min(window.end, now - settings.history.retention))
        return run, news


def _oldest_first(windows: Iterable[Window]) -> list[Window]:
    return sorted(windows, key=lambda window: window.end)


def _log_gap(reason: str, request_class: RequestClass, since: datetime) -> None:
    message = "%s; `delagd backfill --from %s` fills the gap"
    log.warning(message, reason, rfc3339(since), extra={"request_class": request_class.name})


def _log_run(run: Run, news: Mapping[str, State], fields: dict[str, str]) -> None:
    result, seconds = run.result, sum(run.stage_seconds.values())
    verdict = f"patterns: {len(result.patterns)}" if run.enough_traffic else "too little traffic to judge"
    message = "stored in %.1fs; requests: %d, violations: %d, %s"
    log.info(message, seconds, result.requests, result.violations, verdict, extra=fields)
    for warning in run.warnings:
        log.warning("%s", warning, extra=fields)
    for pattern_id, state in news.items():
        log.info("a pattern is %s", state, extra=fields | {"pattern_id": pattern_id})
