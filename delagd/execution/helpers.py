"""Shares a long run of small tasks with other processes, and a short one with none."""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from itertools import count
from typing import Any

from delagd.execution.local import _follow_parent
from delagd.execution.quota import usable_cpus

_TASKS_ALONE = 0
"""These take about as long as a process does to start."""
_MOST_PROCESSES = 4
"""One process could not hand out tasks to more."""


@contextmanager
def helpers(cpus: int | None = None) -> Iterator[Callable[..., Future[Any]]]:
    """Gives a `submit`. It does the first tasks itself, and all of them where it has one CPU or can start no process."""
    processes, turns = min(cpus or usable_cpus(), _MOST_PROCESSES), count(1)

    @cache
    def pool() -> ProcessPoolExecutor:
        context = multiprocessing.get_context("spawn")
        lifeline, _ = map(stack.enter_context, context.Pipe(duplex=False))
        started = ProcessPoolExecutor(processes, context, initializer=_follow_parent, initargs=(lifeline,))
        stack.callback(started.shutdown, cancel_futures=True)
        return started

    def submit(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        if processes > 1 and next(turns) > _TASKS_ALONE:
            with suppress(BrokenExecutor, OSError, NotImplementedError):
                return pool().submit(function, *arguments)
        done: Future[Any] = Future()
        done.set_result(function(*arguments))
        return done

    with ExitStack() as stack:
        yield submit
