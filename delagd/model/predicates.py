"""Conditions on a request, and which rows of a table meet them."""

from collections.abc import Iterable
from typing import ClassVar

import msgspec
import numpy as np

from delagd.model.table import Attribute, Mask, Measure, NumericTag, RequestTable


class RangePredicate(msgspec.Struct, frozen=True, tag_field="measure"):
    """`min <= value < max`. A bound of None is open, and an unknown value is in no range."""

    measure: ClassVar[Measure]
    rpc: str
    min: float | None = None
    max: float | None = None

    def matches(self, table: RequestTable) -> Mask:
        values = table.column(self.rpc, self.measure)
        rows = values >= (-np.inf if self.min is None else self.min)
        return rows if self.max is None else rows & (values < self.max)

    def describe(self) -> str:
        subject = f"{self.rpc} {self.measure.replace('_', ' ')}"
        unit = "" if self.measure == "calls" else " ms"
        if self.min is not None and self.max is not None:
            return f"{subject} {self.min:.12g} to {self.max:.12g}{unit}"
        if self.min is not None:
            return f"{subject} ≥ {self.min:.12g}{unit}"
        return f"{subject} is known" if self.max is None else f"{subject} < {self.max:.12g}{unit}"


class TimeRange(RangePredicate, frozen=True, tag="time"):
    measure = "time"


class SelfTimeRange(RangePredicate, frozen=True, tag="self_time"):
    measure = "self_time"


class CallsRange(RangePredicate, frozen=True, tag="calls"):
    measure = "calls"


class AttributePredicate(msgspec.Struct, frozen=True, tag_field="measure", tag="attribute", omit_defaults=True):
    """Some span of the service carries this tag value."""

    service: str
    key: str
    value: str
    min: float | None = None
    """For a threshold on a numeric tag. `value` then only words it, as in `>=8`."""

    def matches(self, table: RequestTable) -> Mask:
        rows = np.zeros(len(table), dtype=bool)
        if self.min is not None:
            values = table.numbers.get(NumericTag(self.service, self.key))
            return rows if values is None else values >= self.min
        carriers = table.attributes.get(Attribute(self.service, self.key, self.value))
        if carriers is not None:
            rows[carriers] = True
        return rows

    def condition(self) -> str:
        return f"{self.key} = {self.value}" if self.min is None else f"{self.key} ≥ {self.min:.12g}"

    def describe(self) -> str:
        return f"{self.service} {self.condition()}"


Predicate = TimeRange | SelfTimeRange | CallsRange | AttributePredicate

RANGE_TYPES: dict[Measure, type[TimeRange | SelfTimeRange | CallsRange]] = {
    "time": TimeRange,
    "self_time": SelfTimeRange,
    "calls": CallsRange,
}


def matching_rows(predicates: Iterable[Predicate], table: RequestTable) -> Mask:
    """The rows that meet every predicate."""
    rows = np.ones(len(table), dtype=bool)
    for predicate in predicates:
        rows &= predicate.matches(table)
    return rows


def describe(predicates: Iterable[Predicate]) -> str:
    return " and ".join(predicate.describe() for predicate in predicates)
