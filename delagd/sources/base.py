"""What the rest of the program asks of a source."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from delagd.config.classes import RequestClass
from delagd.execution.base import Executor
from delagd.model.table import Reading, RequestTable
from delagd.model.window import Window
from delagd.sources import source

Enough = Callable[[RequestTable], bool]
"""Whether the sample that was read so far settles the answer."""


class Source(Protocol):
    """Picklable, and holds no connection between reads."""

    def read(
        self, request_class: RequestClass, window: Window, executor: Executor, enough: Enough | None = None
    ) -> Reading:
        """The requests whose root starts in the window: all, or a weighted sample. Never a part: it raises instead.

        A source that samples reads on while `enough` says no. It calls that in this process.
        """


@dataclass(frozen=True)
class OneClass:
    whole: source.Source

    def read(
        self, request_class: RequestClass, window: Window, executor: Executor, enough: Enough | None = None
    ) -> Reading:
        return self.whole.read_class(window, request_class)
