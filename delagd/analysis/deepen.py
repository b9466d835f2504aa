"""Of the descriptions that match the same requests, picks the deepest and simplest."""

from collections.abc import Iterator, Sequence

import numpy as np

from delagd.analysis.callgraph import CallGraph
from delagd.analysis.culprits import Blame
from delagd.detection.default.breaks import round_between
from delagd.model.predicates import RANGE_TYPES, Predicate, matching_rows
from delagd.model.table import Mask, Measure, RequestTable

_SAME = 0.95
"""The Jaccard index from which two sets of requests count as the same."""


def deepen(graph: CallGraph, predicates: Sequence[Predicate], blame: Blame) -> list[Predicate]:
    """Lets the RPCs that hold the time take the place of others, such as the parents that merely contain them."""
    table, kept = graph.table, list(predicates)
    rows = matching_rows(kept, table)
    settled: list[Predicate] = []
    for rpc, measure in _deepest(graph, blame):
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


def _deepest(graph: CallGraph, blame: Blame) -> Iterator[tuple[str, Measure]]:
    for rpc in blame.slow_rpcs[:3]:
        if blame.location == "calls" and rpc == blame.slow_rpcs[0]:
            yield rpc, "calls"
        yield rpc, graph.own_measure(rpc)


def fit_range(table: RequestTable, rpc: str, measure: Measure, wanted: Mask, among: Mask) -> Predicate | None:
    """The range of slow values that takes in most of the wanted rows and fewest of the others."""
    values = table.column(rpc, measure)
    among = among & ~np.isnan(values)
    distinct, places = np.unique(values[among], return_inverse=True)
    gains = np.concatenate([[0], np.cumsum(np.bincount(places, np.where(wanted[among], 1.0, -1.0)))])
    end = int(np.argmax(gains - np.minimum.accumulate(gains)))
    if end == 0 or (first := int(np.argmin(gains[:end]))) == 0:
        return None
    low = round_between(float(distinct[first - 1]), float(distinct[first]))
    is_open = gains[end] - gains[-1] <= (1 - _SAME) / 2 * wanted.sum()
    high = None if is_open else round_between(float(distinct[end - 1]), float(distinct[end]))
    return RANGE_TYPES[measure](rpc, low, high)


def _are_same(one: Mask, other: Mask) -> bool:
    return bool(np.count_nonzero(one & other) >= _SAME * np.count_nonzero(one | other))
