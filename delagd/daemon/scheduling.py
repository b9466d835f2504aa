"""Starts a round when a window is ready, or when a failed one is worth another try."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Self

from delagd.config.timetable import Timetable
from delagd.daemon.clock import Clock
from delagd.daemon.faults import CancelledError, describe_fault
from delagd.daemon.late import LATE
from delagd.daemon.rounds import Rounds
from delagd.daemon.runner import Runner, WindowRun
from delagd.daemon.status import Status
from delagd.daemon.worker import Cancellation, Worker

if TYPE_CHECKING:
    from delagd.sources.source import Source

log = logging.getLogger(__name__)

_MINUTE = timedelta(minutes=1)
_MOST_DOUBLINGS = 6
_PATIENCE = timedelta(seconds=30)


class _Lane:
    """Runs one round at a time, in a worker of its own."""

    def __init__(self, rounds: Rounds, clock: Clock) -> None:
        self.rounds, self._clock = rounds, clock
        self.running: Future[object] | None = None
        self._done: object = None
        self._failures = 0
        self._retry_at: datetime | None = None

    @property
    def is_idle(self) -> bool:
        return self.running is None or self.running.done()

    def is_due(self, work: object) -> bool:
        """It compares the work with the last, and no times, so a clock that is set back cannot stop it."""
        return work != self._done or (self._retry_at is not None and self._retry_at <= self._clock())

    def finish(self, work: object, *, has_failed: bool) -> None:
        self._done, self._failures = work, self._failures + 1 if has_failed else 0
        wait = _MINUTE * 2 ** min(self._failures - 1, _MOST_DOUBLINGS)
        self._retry_at = self._clock() + wait if has_failed else None


class Schedule:
    """All classes share one lane. Those that fail alone or are slow move to a second, until they are well again."""

    def __init__(self, status: Status, source: "Source | None" = None, patience: timedelta = _PATIENCE) -> None:
        self._status, self._patience = status, patience
        self._cancellation = Cancellation()
        self._workers = Worker(self._cancellation), Worker(self._cancellation)
        self._pool = ThreadPoolExecutor(status.settings.schedule.concurrency, "run")
        self._lock = threading.Lock()
        self._apart: frozenset[str] = frozenset()
        self._taken_apart = self._apart
        """As the second lane's round began."""
        self._counted_at = status.clock()
        shared = Runner(status, source, self._workers[0], lambda name: name not in self._apart, patience=patience)
        second = Runner(status, source, self._workers[1], lambda name: name in self._taken_apart, finds_endpoints=False)
        self._shared = _Lane(Rounds(shared, self._set_apart), status.clock)
        self._second = _Lane(Rounds(second), status.clock)

    def __enter__(self) -> Self:
        self.start_due_runs()
        return self

    def __exit__(self, *_: object) -> None:
        self._cancellation.set()
        self._pool.shutdown(cancel_futures=True)
        for worker in self._workers:
            worker.retire()

    def start_due_runs(self) -> None:
        """To be called every second or so, from one thread."""
        settings, now = self._status.settings, self._status.clock()
        latest = Timetable(settings.schedule).latest(now)
        work = latest, settings, self._status.loaded_at
        if self._shared.is_idle and self._shared.is_due(work):
            self._start(self._shared, work, self._shared_round)
        elif self._shared.is_idle and self._counted_at + _MINUTE <= now <= latest.end + LATE + _MINUTE:
            self._shared.running = self._pool.submit(self._guarded, self._read_late_spans)
        if self._apart and self._second.is_idle and self._second.is_due(more := (work, self._apart)):
            self._start(self._second, more, self._second_round)

    def is_idle(self) -> bool:
        return self._shared.is_idle and self._second.is_idle

    def _start(self, lane: _Lane, work: object, play: Callable[[], bool]) -> None:
        lane.running = self._pool.submit(lambda: lane.finish(work, has_failed=not self._guarded(play)))

    def _guarded(self, play: Callable[[], bool]) -> bool:
        try:
            return play()
        except CancelledError:
            log.info("stopped a run; it will be caught up at the next start")
        except Exception as error:  # noqa: BLE001 - the next round may go better
            self._status.count_read(fault := describe_fault(error))
            for request_class in self._status.settings.classes:
                self._status.count_run(request_class.name, fault)
        return False

    def _shared_round(self) -> bool:
        self._counted_at = self._status.clock()
        return not self._shared.rounds.play().failure

    def _set_apart(self, run: WindowRun) -> None:
        names = run.named("too slow") if run.failure else run.named("too slow", "failed")
        for name in run.named("too slow"):
            log.info("takes long, and runs apart from the others", extra={"request_class": name})
        with self._lock:
            self._apart |= names
        if self._apart and run.again == "always":
            self._second.rounds.owed.add(run.window)

    def _read_late_spans(self) -> bool:
        self._counted_at = self._status.clock()
        self._shared.rounds.read_late_spans()
        return True

    def _second_round(self) -> bool:
        self._taken_apart = self._apart
        newest = self._second.rounds.catch_up()
        slow = {name for name, seconds in newest.seconds.items() if timedelta(seconds=seconds) > self._patience / 2}
        unwell = newest.named("failed") | slow
        with self._lock:
            self._apart -= self._taken_apart - unwell
        if not self._apart:
            self._workers[1].retire()
        return not newest.named("failed")
