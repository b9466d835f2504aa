"""The one interface through which work is spread."""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, TypeVar

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


class Executor(Protocol):
    def map(self, function: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[Outcome]:
        """Yields `function(task)` in the order of the tasks, and raises what a task raises.

        Function, tasks and outcomes must be picklable. A task may run twice, so it must change nothing.
        """


class InlineExecutor:
    """Runs each task in the calling process."""

    def map(self, function: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[Outcome]:
        return map(function, tasks)
