"""Words a cause as bounds on the RPCs that hold its time."""

from collections.abc import Iterator, Sequence

import numpy as np

from delagd.causes import numbers
from delagd.causes.blame import Blame
from delagd.causes.graph import CallGraph
from delagd.detection import round_between
from delagd.model.predicates import RANGE_TYPES, Predicate, matching_rows
from delagd.model.table import Floats, Mask, Measure, RequestTable

_SAME_REQUESTS = 0.95
"""The Jaccard index from which two descriptions match the same requests."""


def deepen(graph: CallGraph, predicates: Sequence[Predicate], blame: Blame) -> list[Predicate]:
    """Lets the RPCs that hold the time take the place of others, such as the parents that merely contain them."""
    table, kept = graph.table, list(predicates)
    rows = matching_rows(kept, table)
    settled: list[Predicate] = []
    for rpc, measure in telling_columns(graph, blame):
        loose = [each for each in kept if each not in settled]
        present = [each for each in loose if isinstance(each, RANGE_TYPES[measure]) and each.rpc == rpc]
        # First in place of all the loose predicates, then of each in turn.
        for replaced in (loose, *([each] for each in loose if len(loose) > 1 and not present)):
            others = [each for each in kept if each not in replaced]
            fitted = present[0] if present else fit_range(table, rpc, measure, rows, matching_rows(others, table))
            if replaced and fitted and _are_same(rows, matching_rows([*others, fitted], table)):
                settled.append(fitted)
                kept = [*settled, *(each for each in others if each not in settled)]
                break
        else:
            settled += present
    return kept


def telling_columns(graph: CallGraph, blame: Blame) -> Iterator[tuple[str, Measure]]:
    """Those that hold the blamed time, the most telling first."""
    for rpc in blame.slow_rpcs[: numbers.SEVERAL]:
        if blame.location == "calls" and rpc == blame.slow_rpcs[0]:
            yield rpc, "calls"
        yield rpc, graph.own_measure(rpc)


def fit_range(table: RequestTable, rpc: str, measure: Measure, wanted: Mask, among: Mask) -> Predicate | None:
    """The range of slow values that takes in most of the wanted rows and fewest of the others."""
    values = table.column(rpc, measure)
    among = among & ~np.isnan(values)
    distinct, gains = _gains(values[among], np.where(wanted[among], 1.0, -1.0))
    end = int(np.argmax(gains - np.minimum.accumulate(gains)))
    if end == 0 or (first := int(np.argmin(gains[:end]))) == 0:
        return None
    low = round_between(float(distinct[first - 1]), float(distinct[first]))
    is_open = gains[end] - gains[-1] <= (1 - _SAME_REQUESTS) / 2 * wanted.sum()
    high = None if is_open else round_between(float(distinct[end - 1]), float(distinct[end]))
    return RANGE_TYPES[measure](rpc, low, high)


def fit_floor(slow: Floats, others: Floats, other_weights: Floats) -> tuple[float, float] | None:
    """The lower bound that best sets the slow values apart, and the share of them that it wins, less the others."""
    values, votes = np.concatenate([slow, others]), np.concatenate([np.full(len(slow), 1 / len(slow)), -other_weights])
    distinct, gains = _gains(values[~np.isnan(values)], votes[~np.isnan(values)])
    first = int(np.argmin(gains))
    if not 0 < first < len(distinct):
        return None
    return round_between(float(distinct[first - 1]), float(distinct[first])), float(gains[-1] - gains[first])


def _gains(values: Floats, votes: Floats) -> tuple[Floats, Floats]:
    """The distinct values, and the sum of the votes below each, then of all."""
    distinct, places = np.unique(values, return_inverse=True)
    return distinct, np.concatenate([[0], np.cumsum(np.bincount(places, votes))])


def _are_same(one: Mask, other: Mask) -> bool:
    return bool(np.count_nonzero(one & other) >= _SAME_REQUESTS * np.count_nonzero(one | other))
