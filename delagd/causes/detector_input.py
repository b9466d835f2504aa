"""Puts a request table before a detector as nameless columns, and names what it finds."""

from collections.abc import Sequence
from math import isinf

import numpy as np

from delagd.causes.graph import CallGraph
from delagd.causes.samples import sample
from delagd.detection import Bounds, Box, LazyColumns, Problem, related_sets
from delagd.model.predicates import RANGE_TYPES, AttributePredicate, Predicate
from delagd.model.table import CLIENT_SUFFIX, Attribute, Floats, Measure, RequestTable

_MOST_ATTRIBUTES = 24
_NEARLY_THE_LATENCY = 0.8


class DetectorInput:
    def __init__(self, table: RequestTable, measured: Sequence[tuple[str, Measure]], tags: Sequence[Attribute] = ()):
        self._table = table
        self._measured = measured
        self._tags = tags

    def problem(self, slo_ms: float) -> Problem:
        table, flags = self._table, range(len(self._measured), len(self._measured) + len(self._tags))
        columns = LazyColumns(flags.stop, self._column)
        own = next((place for place, each in enumerate(self._measured) if each == (table.root, "self_time")), None)
        return Problem(columns, table.latency, slo_ms, table.weights, flags, len(table.attributes) - len(flags), own)

    def _column(self, column: int) -> Floats:
        if column < len(self._measured):
            return self._table.column(*self._measured[column])
        return AttributePredicate(*self._tags[column - len(self._measured)]).matches(self._table).astype(np.float64)

    def predicates(self, box: Box) -> list[Predicate]:
        """What is slow comes before what is not."""
        return [self._predicate(bounds) for bounds in sorted(box, key=lambda bounds: isinf(bounds.low))]

    def _predicate(self, bounds: Bounds) -> Predicate:
        if bounds.column >= len(self._measured):
            return AttributePredicate(*self._tags[bounds.column - len(self._measured)])
        rpc, measure = self._measured[bounds.column]
        return RANGE_TYPES[measure](rpc, *(None if isinf(bound) else bound for bound in (bounds.low, bounds.high)))


def times_only(table: RequestTable) -> DetectorInput:
    return DetectorInput(table, [(rpc, "time") for rpc in table.time])


def all_measures(graph: CallGraph, slo_ms: float) -> DetectorInput:
    """Leaves out calls that no request waits for, and columns that repeat another.

    A call that always runs beside a slower one stays. Where parents were not recorded, it may be a part of that one.
    """
    table = graph.table
    awaited = graph.critical | table.awaited
    measured: list[tuple[str, Measure]] = [
        (rpc, "time") for rpc in table.time if rpc in awaited and not restates_latency(graph, rpc)
    ]
    for rpc in table.self_time:
        if rpc == table.root or (rpc in graph.critical and graph.callees(rpc)):
            measured.append((rpc, "self_time"))
    for rpc, calls in table.calls.items():
        if rpc in graph.critical and calls.max() > max(1.0, calls.min()):
            measured.append((rpc, "calls"))
    return DetectorInput(table, measured, _related_attributes(table, slo_ms))


def restates_latency(graph: CallGraph, rpc: str) -> bool:
    """Its time only sums what lies beneath it: nearly the whole request, or calls to several services."""
    table, callees = graph.table, graph.callees(rpc)
    if not callees or not table.critical_time:
        return False
    if rpc.endswith(CLIENT_SUFFIX) and len({graph.service(each) for each in callees}) > 1:
        return True
    rows = sample(table, np.ones(len(table), dtype=bool))
    return bool(np.mean(table.time[rpc][rows] >= _NEARLY_THE_LATENCY * table.latency[rows]) > 0.5)


def _related_attributes(table: RequestTable, slo_ms: float) -> list[Attribute]:
    """A numeric tag would give a pattern for each of its values. It is tried later, as a threshold."""
    attributes = sorted(each for each in table.attributes if (each.service, each.key) not in table.numbers)
    related = related_sets([table.attributes[each] for each in attributes], table.latency > slo_ms)
    return [attributes[place] for place in related[:_MOST_ATTRIBUTES]]
