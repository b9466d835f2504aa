"""Decides which windows a round runs: those that were missed, the latest, and those whose spans came late."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime

from delagd.config.settings import Settings
from delagd.config.timetable import Timetable
from delagd.daemon.late import due_recounts, forget_empty_after, note_count, settle
from delagd.daemon.logs import about, rfc3339
from delagd.daemon.runner import Again, Runner, WindowRun
from delagd.daemon.slos import forget_slos
from delagd.errors import DelagdError, RunError
from delagd.history.upkeep import forget_future, tidy
from delagd.history.windows import stored_until
from delagd.model.window import Window

log = logging.getLogger(__name__)

_FAILURES_TO_GIVE_UP = 2
_SECONDS_FOR_A_BASELINE = 50
"""So that the first answer comes within two minutes, however many classes there are."""
_SECONDS_FOR_MORE_BASELINE = 10
"""After a restart or a reload, when an incident may be waiting to be told."""


class Rounds:
    """For one runner, and so for its classes."""

    def __init__(self, runner: Runner, on_run: Callable[[WindowRun], None] = lambda run: None) -> None:
        self._runner, self._status, self._on_run = runner, runner.status, on_run
        self._has_baseline_for: Settings | None = None
        self._counted_in: datetime | None = None
        self.owed: set[Window] = set()
        """Passed over, or grown. They get one try after the next success."""

    def play(self, *, only_latest: bool = False) -> WindowRun:
        """One whole round. Returns the run of the latest window."""
        self._forget_future()
        if only_latest:
            latest = Timetable(self._status.settings.schedule).latest(self._status.clock())
            self._runner.read_earlier(latest)
            newest = self.run(latest)
        else:
            newest = self.catch_up()
        if not newest.failure:
            self.read_late_spans()
            with _logged("could not roll up or drop old windows"):
                tidy(self._status.history, self._status.settings, self._status.clock())
                with self._status.history.writing() as connection:
                    forget_slos(connection)
        return newest

    def catch_up(self) -> WindowRun:
        """Runs the windows missed since the last stored one, oldest first, and then the latest, whose run it returns.

        A window that always fails must not hold back the later ones, nor an outage cost a time-out for each. So it
        moves on to the latest, and tries what it passed over once more after a later run has succeeded.
        """
        settings, now = self._status.settings, self._status.clock()
        timetable = Timetable(settings.schedule)
        latest = timetable.latest(now)
        ends = self._stored_until(latest)
        missed = self._missed(ends, timetable, now)
        earlier, self.owed = self.owed, set()
        if self._has_baseline_for is not settings:
            seconds = _SECONDS_FOR_MORE_BASELINE if ends else _SECONDS_FOR_A_BASELINE
            has_read = self._runner.read_earlier([*missed, latest][0], seconds)
            self._has_baseline_for = settings if has_read else None
        left = self._run_in_turn(missed, "never")
        newest = self.run(latest)
        if newest.is_lost:
            left |= earlier | {latest}
        elif lost := self._run_in_turn(sorted(earlier - left - {*missed, latest}, key=_end), "always"):
            _log_gap("some windows keep failing", min(window.start for window in lost))
        for name in newest.named("stored", "skipped"):
            self._status.end_failing(name)
        self.owed |= set(sorted(left, key=_end, reverse=True)[: settings.schedule.catch_up])
        return newest

    def run(self, window: Window, again: Again = "never") -> WindowRun:
        """And notes how many spans the window had."""
        run = self._runner.run_window(window, again)
        self._on_run(run)
        if run.spans is not None:
            with _logged("could not note the window's count of spans"), self._status.history.writing() as connection:
                note_count(connection, window, run.spans, is_for_all=False)
        return run

    def read_late_spans(self) -> None:
        """Counts the recent windows again, and reads those that have grown until the next one is ready."""
        history, timetable, now = self._status.history, Timetable(self._status.settings.schedule), self._status.clock()
        minute, has_read = now.replace(second=0, microsecond=0), False
        with _logged("could not look for late spans"):
            with history.reading() as connection:
                due = due_recounts(connection, timetable.latest(now), is_thorough=minute != self._counted_in)
            self._counted_in = minute
            for recount, spans in zip(due, self._runner.count([each.window for each in due]), strict=True):
                if recount.has_grown(spans):
                    if has_read and self._status.clock() >= timetable.next_run(now):
                        break
                    has_read = True
                    self._read_again(recount.window)
                if recount.is_last:
                    with history.writing() as connection:
                        settle(connection, [recount.window])

    def _read_again(self, window: Window) -> None:
        log.warning("spans came after the window was read; if that is usual, raise schedule.delay", extra=about(window))
        run = self._runner.run_window(window, "always")
        self._on_run(run)
        if run.spans is not None and not run.failure:
            with self._status.history.writing() as connection:
                note_count(connection, window, run.spans, is_for_all=True)

    def _forget_future(self) -> None:
        """A clock that was ahead has stored empty windows, which would hide the real ones."""
        history, now = self._status.history, self._status.clock()
        with suppress(RunError):  # The run meets the same fault, and reports it.
            if windows := forget_future(history, now):
                log.warning("dropped %d empty windows that end in the future; the clock is or was wrong", windows)
                with history.writing() as connection:
                    forget_empty_after(connection, now)

    def _run_in_turn(self, windows: Sequence[Window], again: Again) -> set[Window]:
        """Returns those that it did not store."""
        left, failures = set(windows), 0
        for window in windows:
            if not self.run(window, again).is_lost:
                left.remove(window)
                failures = 0
            elif (failures := failures + 1) == _FAILURES_TO_GIVE_UP:
                break
        return left

    def _stored_until(self, latest: Window) -> list[datetime]:
        try:
            classes = self._runner.classes(latest)
            with self._status.history.reading() as connection:
                return list(stored_until(connection, classes).values())
        except RunError:
            return []  # The latest window meets the same fault, and reports it.

    def _missed(self, ends: Sequence[datetime], timetable: Timetable, now: datetime) -> list[Window]:
        if not ends:
            return []
        if max(ends) > now:
            message = "history has a window that ends at %s; the clock is or was wrong"
            log.error(message, rfc3339(max(ends)))
        most = self._status.settings.schedule.catch_up
        missed = timetable.missed(min(ends), now, most + 1)
        if len(missed) > most:
            _log_gap("more windows were missed than schedule.catch_up allows", min(ends))
            return missed[1:]
        return missed


def _end(window: Window) -> datetime:
    return window.end


def _log_gap(reason: str, since: datetime) -> None:
    log.warning("%s; `delagd backfill --from %s` fills the gap", reason, rfc3339(since))


@contextmanager
def _logged(failure: str) -> Iterator[None]:
    """For work that the next round will try again."""
    try:
        yield
    except DelagdError as error:
        log.warning("%s: %s", failure, error)
