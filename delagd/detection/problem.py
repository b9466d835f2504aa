"""What a detector is given, and what it returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from delagd.model.table import Floats, Mask


@dataclass(frozen=True)
class LazyColumns:
    """Builds a column each time that it is asked for, as a wide table is stored sparsely."""

    count: int
    build: Callable[[int], Floats]

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, column: int) -> Floats:
        return self.build(column)

    def __iter__(self) -> Iterator[Floats]:
        return map(self.build, range(self.count))


@dataclass(frozen=True)
class Problem:
    """Nameless columns, a latency and an SLO. Some requests violate it, and some do not."""

    columns: LazyColumns | list[Floats]
    """NaN is an unknown value."""
    latency: Floats
    slo: float
    weights: Floats | None = None
    flags: range = range(0)
    """The last columns, which hold 0 or 1 for whether a request carries a tag, rather than an amount."""
    unlisted: int = 0
    """How many more flags were looked at, and left out as unrelated to violations. Significance must allow for them."""
    remainder: int | None = None
    """The column that holds what the others leave of the latency, and so echoes their faults where spans are amiss."""

    @cached_property
    def violating(self) -> Mask:
        return self.latency > self.slo

    @cached_property
    def violations(self) -> int:
        return int(self.violating.sum())

    @cached_property
    def healthy_weight(self) -> float:
        """How many requests a healthy row stands for, against a violating one: a sample keeps more violations."""
        if self.weights is None:
            return 1.0
        return float(self.weights[~self.violating].mean() / self.weights[self.violating].mean())


class Bounds(NamedTuple):
    """`low <= value < high` in one column; an open bound is infinite."""

    column: int
    low: float
    high: float


Box = tuple[Bounds, ...]
"""A pattern: at most one range a column, in column order."""


class Found(NamedTuple):
    box: Box
    is_tail: bool
    """No break sets its requests apart: its bounds cut the slow end off one population, where they fit best."""
