"""Runs tasks in processes of this machine."""

import logging
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from itertools import islice
from multiprocessing.connection import Connection

from delagd.daemon.executors.relay import Line, retell, run_noting
from delagd.errors import RunError
from delagd.model.tasks import Outcome, Task

log = logging.getLogger(__name__)

_RESTARTS = 2


class LocalExecutor:
    """Its processes last for one `map`, so that their memory is free again for the stage that follows."""

    def __init__(self, processes: int) -> None:
        self._processes = processes

    def map(self, function: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[Outcome]:
        waiting = deque(tasks)
        if min(self._processes, len(waiting)) <= 1:
            yield from map(function, waiting)
            return
        for _ in range(_RESTARTS + 1):
            try:
                yield from self._drain(function, waiting)
            except BrokenProcessPool:
                log.warning("a worker process died with %d tasks left", len(waiting))
            else:
                return
        raise RunError(
            f"worker processes died {_RESTARTS + 1} times, probably for lack of memory; "
            "lower workers.processes or raise the memory limit"
        )

    def _drain(self, function: Callable[[Task], Outcome], waiting: deque[Task]) -> Iterator[Outcome]:
        """A task leaves `waiting` only with its outcome, so a new pool can take over where this one broke."""
        processes = min(self._processes, len(waiting))
        with process_pool(processes) as pool:
            running: deque[Future[tuple[Outcome, list[Line]]]] = deque()
            while waiting:
                following = islice(waiting, len(running), 2 * processes)
                running.extend(pool.submit(run_noting, function, task) for task in following)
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
