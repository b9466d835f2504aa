"""Starts each class's run when a window is ready, or when a failed run is worth another try."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from typing import Self

from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger

from delagd.config.classes import RequestClass
from delagd.config.timetable import Timetable
from delagd.daemon.runner import Runner
from delagd.daemon.status import Status
from delagd.daemon.worker import Cancellation, CancelledError, Worker, describe_fault

log = logging.getLogger(__name__)

_FIRST_RETRY = timedelta(minutes=1)
_MOST_DOUBLINGS = 6
_LONGEST_SLEEP = timedelta(seconds=15)


class Schedule:
    """A class never runs twice at once, and a slow one holds up only its own next run."""

    def __init__(self, status: Status, runner: Runner) -> None:
        self._status = status
        self._runner = runner
        self._scheduler = BackgroundScheduler(timezone=UTC)
        self._pool = ThreadPoolExecutor(status.settings.schedule.concurrency, "run")
        self._cancellation = Cancellation()
        self._lock = threading.Lock()
        self._busy: set[str] = set()
        self._due: dict[str, datetime] = {}
        """A class without an entry is due at once."""

    def __enter__(self) -> Self:
        self._scheduler.start()
        self.refresh()
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._cancellation.set()
        self._scheduler.shutdown()
        self._pool.shutdown(cancel_futures=True)

    def refresh(self) -> None:
        """Takes up the current settings, and runs at once whatever they leave to do."""
        self._scheduler.add_job(
            self.start_due_runs,
            _WindowTrigger(Timetable(self._status.settings.schedule)),
            id="runs",
            replace_existing=True,
            # By default APScheduler drops a firing that is a second late, as on a throttled CPU.
            misfire_grace_time=None,
            coalesce=True,
        )
        with self._lock:
            self._due.clear()
        self.start_due_runs()

    def start_due_runs(self) -> None:
        now = self._status.clock()
        with self._lock:
            for name in (request_class.name for request_class in self._status.settings.classes):
                if name not in self._busy and self._due.get(name, now) <= now and not self._cancellation.is_set():
                    self._busy.add(name)
                    self._pool.submit(self._take_turn, name)

    def is_idle(self) -> bool:
        with self._lock:
            return not self._busy

    def _take_turn(self, name: str) -> None:
        with self._lock:
            settings = self._status.settings
            self._due[name] = Timetable(settings.schedule).next_run(self._status.clock())
        for request_class in settings.classes:
            if request_class.name == name:
                self._run(request_class)
        with self._lock:
            self._busy.discard(name)
            if name in self._due and (failures := self._status.tally(name).consecutive_failures):
                retry = self._status.clock() + _FIRST_RETRY * 2 ** min(failures - 1, _MOST_DOUBLINGS)
                self._due[name] = min(self._due[name], retry)
        # A window that became ready meanwhile takes its turn behind the other classes.
        self.start_due_runs()

    def _run(self, request_class: RequestClass) -> None:
        fields = {"request_class": request_class.name}
        try:
            with Worker(self._cancellation) as worker:
                self._runner.catch_up(request_class, worker.perform)
        except CancelledError:
            log.info("stopped a run; it will be caught up at the next start", extra=fields)
        except Exception as error:
            self._status.count_run(request_class.name, describe_fault(error))
            log.exception("a run met a fault in delagd", extra=fields)


class _WindowTrigger(BaseTrigger):  # type: ignore[misc]
    """Fires when the next window has ended and its delay has passed, and every few seconds before that.

    APScheduler would sleep through a suspended machine or a clock that is set forward. Missed firings need no replay,
    as a run catches up by itself.
    """

    def __init__(self, timetable: Timetable) -> None:
        self._timetable = timetable

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        return min(self._timetable.next_run(now), now + _LONGEST_SLEEP)
