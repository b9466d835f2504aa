"""Starts each class's run when a window is ready."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from typing import Self

from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger

from delagd.config.timetable import Timetable
from delagd.daemon.runner import Runner
from delagd.daemon.worker import Cancellation, CancelledError, Worker
from delagd.web.status import Clock, Status

log = logging.getLogger(__name__)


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
        self._wanted: set[str] = set()

    def __enter__(self) -> Self:
        self._scheduler.start()
        self.refresh()
        return self

    def __exit__(self, *_: object) -> None:
        self._scheduler.shutdown()
        with self._lock:
            self._cancellation.set()
        self._pool.shutdown(cancel_futures=True)

    def refresh(self) -> None:
        """Takes up the current settings, and runs at once whatever is due under them."""
        self._scheduler.add_job(
            self._tick,
            _WindowTrigger(Timetable(self._status.settings.schedule), self._status.clock),
            id="tick",
            replace_existing=True,
            # By default APScheduler drops a firing that is a second late, as on a throttled CPU.
            misfire_grace_time=None,
            coalesce=True,
        )
        self._tick()

    def _tick(self) -> None:
        with self._lock:
            for request_class in self._status.settings.classes:
                self._wanted.add(request_class.name)
                if request_class.name not in self._busy:
                    self._submit(request_class.name)

    def _submit(self, name: str) -> None:
        if not self._cancellation.is_set():
            self._busy.add(name)
            self._pool.submit(self._run, name)

    def _run(self, name: str) -> None:
        with self._lock:
            self._wanted.discard(name)
        try:
            for request_class in self._status.settings.classes:
                if request_class.name == name:
                    with Worker(self._cancellation) as worker:
                        self._runner.catch_up(request_class, worker.perform)
        except CancelledError:
            log.info("stopped a run; it will be caught up at the next start", extra={"request_class": name})
        except Exception as error:
            self._status.count_run(name, f"internal error ({type(error).__name__}); the log has the details")
            log.exception("a run met a fault in delagd", extra={"request_class": name})
        with self._lock:
            self._busy.discard(name)
            # A window that became ready meanwhile takes its turn behind the other classes.
            if name in self._wanted:
                self._submit(name)


class _WindowTrigger(BaseTrigger):  # type: ignore[misc]
    """Fires when the next window has ended and its delay has passed."""

    def __init__(self, timetable: Timetable, clock: Clock) -> None:
        self._timetable = timetable
        self._clock = clock

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        # Missed firings need no replay, as a run catches up by itself. Ask our clock how long there is to wait.
        ahead = timedelta(seconds=round((self._clock() - datetime.now(UTC)).total_seconds()))
        return self._timetable.next_run(now + ahead) - ahead
