"""What the rest of the program asks of a source."""

from typing import Protocol

from delagd.config.classes import RequestClass
from delagd.execution.base import Executor
from delagd.model.table import Reading
from delagd.model.window import Window


class Source(Protocol):
    """Picklable, and holds no connection between reads."""

    def read(self, request_class: RequestClass, window: Window, executor: Executor) -> Reading:
        """The requests whose root starts in the window: all, or a weighted sample. Never a part: it raises instead."""
