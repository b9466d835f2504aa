"""Runs tasks in processes of this machine."""

import logging
import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from itertools import islice
from multiprocessing.connection import Connection
from typing import Any, Self

from delagd.daemon.executors.base import Outcome, Task
from delagd.daemon.executors.relay import Line, retell, run_noting

log = logging.getLogger(__name__)

_WORTH_SHARING_SECONDS = 30.0
"""Half of a one-minute window. It is CPU time: where the cores are busy, more processes do not help."""


class LocalExecutor:
    """Works alone while the tasks that are left look quick, since each process costs some 100 MiB.

    Once started, its processes last as long as the block.
    """

    def __init__(self, processes: int, worth_sharing: float = _WORTH_SHARING_SECONDS) -> None:
        self._processes, self._worth_sharing = processes, worth_sharing
        self._stack = ExitStack()
        self._pool: ProcessPoolExecutor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        self._pool = None
        self._stack.__exit__(*failure)

    def map(self, function: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[Outcome]:
        waiting, done, seconds = deque(tasks), 0, 0.0
        while waiting and not self._is_worth_sharing(len(waiting), done, seconds):
            started = time.process_time()
            outcome = function(waiting.popleft())
            done, seconds = done + 1, seconds + time.process_time() - started
            yield outcome
        try:
            yield from self._share(function, waiting)
        except BrokenProcessPool:
            # One by one, so that a task which ends its process can be told from its neighbours.
            log.warning("a worker process died, so the %d tasks that are left run one by one", len(waiting))
            self.__exit__(None, None, None)
            yield from map(function, waiting)

    def _is_worth_sharing(self, left: int, done: int, seconds: float) -> bool:
        if min(self._processes, left) <= 1:
            return False
        # The first tasks fill caches, and say little of the others.
        has_pace = seconds >= self._worth_sharing / 10
        return self._pool is not None or (has_pace and seconds * left >= self._worth_sharing * done)

    def _share(self, function: Callable[[Task], Outcome], waiting: deque[Task]) -> Iterator[Outcome]:
        """A task leaves `waiting` only with its outcome."""
        running: deque[Future[tuple[Outcome, list[Line]]]] = deque()
        while waiting:
            self._pool = self._pool or self._stack.enter_context(process_pool(self._processes))
            following = islice(waiting, len(running), 2 * self._processes)
            running.extend(self._pool.submit(run_noting, function, task) for task in following)
            outcome = retell(running.popleft().result())
            waiting.popleft()
            yield outcome


@contextmanager
def process_pool(processes: int) -> Iterator[ProcessPoolExecutor]:
    """Its workers start with the first task, and never outlive this process."""
    # A fork would copy the locks of the caller's other threads in whatever state they are.
    context = multiprocessing.get_context("spawn")
    lifeline, held_end = context.Pipe(duplex=False)
    with lifeline, held_end:
        pool = ProcessPoolExecutor(processes, context, initializer=_follow_parent, initargs=(lifeline,))
        try:
            yield pool
        except BaseException:
            # After a failure nobody wants the other outcomes: closing the lifeline ends the workers at once.
            pool.shutdown(wait=False, cancel_futures=True)
            raise
        pool.shutdown(cancel_futures=True)


def _follow_parent(lifeline: Connection) -> None:
    """Ends this worker when the parent closes its end of the pipe, which the system does even for a killed one."""

    def watch() -> None:
        lifeline.poll(None)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
