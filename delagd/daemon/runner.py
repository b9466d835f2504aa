"""Runs one class over one window. The schedule, `run --once`, `backfill` and the demo all come through here."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Literal

from delagd.config.classes import RequestClass
from delagd.config.timetable import Timetable
from delagd.daemon.logs import rfc3339
from delagd.daemon.status import Status
from delagd.daemon.storing import Intake, Perform
from delagd.errors import DelagdError, RunError
from delagd.history.baselines import judge_next
from delagd.history.past import is_stored, stored_until
from delagd.history.profiles import has_profile
from delagd.history.reruns import Rerun, first_rerun
from delagd.history.rows import class_id, root_key
from delagd.history.views import Run
from delagd.model.window import Window
from delagd.sources.base import Source
from delagd.tracking.precedents import worth_reading
from delagd.tracking.states import State

log = logging.getLogger(__name__)

Outcome = Literal["stored", "skipped", "failed"]

_END_OF_TIME = datetime.max.replace(tzinfo=UTC)
_FAILURES_TO_GIVE_UP = 2


class Runner:
    def __init__(self, status: Status, source: Source | None = None, listing: str | None = None) -> None:
        """Settings, history and clock are those of `status`. Without a source, the settings name one."""
        self._status = status
        self._source = source
        self._listing = listing
        self._passed_over: dict[str, set[Window]] = {}
        self._has_read_earlier: set[tuple[str, str]] = set()

    def run_window(
        self, request_class: RequestClass, window: Window, perform: Perform, *, expire: bool = False
    ) -> Outcome:
        """A stored window is skipped. A failure is logged and counted, and leaves history as it was.

        With `expire`, what has passed its retention is dropped in the same transaction.
        """
        fields = _fields(request_class, window)
        try:
            stored = self._intake(request_class, perform).analyze(window, expire=expire)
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

    def read_earlier(self, request_class: RequestClass, window: Window, perform: Perform) -> bool:
        """Reads those windows before this one that its baseline lacks. False if one failed: the run goes on without."""
        try:
            unread = self._unread(request_class, window)
            if unread:
                log.info("reading %d earlier windows for a baseline", len(unread), extra=_fields(request_class, window))
            for earlier in unread:
                self._intake(request_class, perform).survey(earlier)
        except DelagdError as error:
            log.warning(
                "could not read an earlier window for the baseline: %s", error, extra=_fields(request_class, window)
            )
            return False
        return True

    def revise(self, request_class: RequestClass, perform: Perform, before: datetime = _END_OF_TIME) -> bool:
        """Analyses again the stored windows that one put before them bears on. False if one failed, and is left due."""
        try:
            while (rerun := self._next_rerun(request_class, before)) is not None:
                fields = _fields(request_class, rerun.window)
                if self._intake(request_class, perform).analyze_again(rerun):
                    log.info("analysed again, in the light of earlier windows", extra=fields)
                else:
                    log.warning("not analysed again, as the source no longer has its spans", extra=fields)
        except DelagdError as error:
            log.warning("could not analyse a window again: %s", error, extra={"request_class": request_class.name})
            return False
        return True

    def catch_up(self, request_class: RequestClass, perform: Perform) -> None:
        """Runs the windows missed since the last stored one, oldest first, and then the latest.

        A window that always fails must not hold back the later ones, nor an outage cost a time-out for each. So it
        moves on to the latest, and tries what it passed over once more after a later run has succeeded.
        """
        settings, now = self._status.settings, self._status.clock()
        timetable = Timetable(settings.schedule)
        earlier = self._passed_over.pop(request_class.name, set())
        missed, latest = self._missed(request_class, timetable, now), timetable.latest(now)
        key = request_class.name, root_key(request_class)
        if key not in self._has_read_earlier and self.read_earlier(request_class, [*missed, latest][0], perform):
            self._has_read_earlier.add(key)
        left = self._run_in_turn(request_class, missed, perform)
        if self.run_window(request_class, latest, perform, expire=True) == "failed":
            left |= earlier | {latest}
        else:
            if lost := self._run_in_turn(request_class, _oldest_first(earlier - left), perform):
                _log_gap("some windows keep failing", request_class, min(window.start for window in lost))
            self._status.end_failing(request_class.name)
            self.revise(request_class, perform)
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

    def _intake(self, request_class: RequestClass, perform: Perform) -> Intake:
        return Intake(self._status, self._source, request_class, perform, self._listing)

    def _unread(self, request_class: RequestClass, window: Window) -> list[Window]:
        settings = self._status.settings
        with self._status.history.reading() as connection:
            if not settings.baseline.read_earlier or is_stored(connection, request_class, window):
                return []
            owner, wanted = class_id(connection, request_class), worth_reading(window, Timetable(settings.schedule))
            return [each for each in wanted if not has_profile(connection, owner, each.end)]

    def _next_rerun(self, request_class: RequestClass, before: datetime) -> Rerun | None:
        history = self._status.history
        while True:
            with history.reading() as connection:
                rerun = first_rerun(connection, request_class)
            end = before if rerun is None else min(before, rerun.window.end)
            if not judge_next(history, request_class, end, self._status.settings.baseline.usual_after):
                return rerun if end < before else None


def _fields(request_class: RequestClass, window: Window) -> dict[str, str]:
    return {"request_class": request_class.name, "window_end": rfc3339(window.end)}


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
    for warning in filter(None, (*run.warnings, result.baseline_problem)):
        log.warning("%s", warning, extra=fields)
    if run.enough_traffic and not result.baseline_requests and not result.baseline_problem:
        log.info("no earlier window gives a baseline, so this one cannot tell what changed", extra=fields)
    for change in result.changes:
        log.info("changed: %s", change.summary, extra=fields)
    for pattern_id, state in news.items():
        log.info("a pattern is %s", state, extra=fields | {"pattern_id": pattern_id})
