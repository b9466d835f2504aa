"""Adds the spans of some requests up by site, into a sparse block of the table."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from delagd.model.table import Floats, Mask, NumericTag
from delagd.traces.arrays import Spans, distinct, run_starts, stable_order
from delagd.traces.attempts import signs
from delagd.traces.attributes import AttributeRows, TagValues, by_service, rows_by_value
from delagd.traces.batch import BAD_DURATION, FAILED, Coded, Ids, Integers, SpanKind
from delagd.traces.intake import Intake
from delagd.traces.sites import Placement, RawSite, Rpc, place
from delagd.traces.timing import Timing, measure
from delagd.traces.trees import Trees


@dataclass(frozen=True, kw_only=True)
class Sums:
    """There is a cell for each site that a request reached. Cells lie site by site."""

    trace_ids: list[str]
    span_ids: Ids
    start: Floats
    latency_us: Floats
    failed: Mask
    weight: NDArray[np.float32]
    roots: Counter[Rpc]
    sites: list[RawSite]
    answered: Counter[tuple[RawSite, RawSite]]
    awaited: frozenset[Rpc]
    cell_bounds: Integers
    cell_rows: NDArray[np.unsignedinteger[Any]]
    cells: Mapping[str, NDArray[np.floating[Any]]]
    """By measure, unless 0 throughout; in microseconds. `rpc_time` is the site's part of its RPC's `time`."""
    edges: list[tuple[int, int, int]]
    """The places in `sites` of a parent and a child, and how often they met."""
    attributes: Mapping[int, AttributeRows]
    """By place in `SpanRules.attribute_keys`, for the attributes that some span has."""
    numbers: Mapping[NumericTag, TagValues]
    repaired: Counter[str]
    outside: Counter[Rpc]
    """The calls that may be requests of their own: nothing waited for them, and they ended long after the root."""


def add_up(trees: Trees, intake: Intake) -> Sums:
    spans, parent, row = trees.spans, trees.parent, trees.rows()
    roots = np.flatnonzero(parent < 0)
    placed = place(spans, parent, row, intake)
    timing = measure(trees, placed.site)
    site, duration = placed.site, np.ascontiguousarray(spans["duration"])

    walk = np.empty(len(spans), dtype=np.int64)
    walk[timing.rank] = np.arange(len(spans))
    order = walk[stable_order(site[walk])]
    starts = run_starts(site[order] * len(roots) + row[order])
    firsts, cell = order[starts], np.empty(len(spans), dtype=np.int64)
    cell[order] = np.cumsum(starts) - 1
    measures: dict[str, NDArray[Any]] = {
        "time": _outermost(duration, site, order, timing),
        "self_time": timing.self_time,
        "critical_time": timing.critical_time,
        "calls": spans["calls"],
    }
    measures.update(signs(spans, placed, timing).items())
    cells = {name: _narrowed(np.bincount(cell, values)) for name, values in measures.items()}
    longest = np.zeros(len(firsts))
    np.maximum.at(longest, cell, np.where(parent < 0, duration, timing.end - timing.begin))
    cells["longest"], cells["rpc_time"] = _narrowed(longest), cells["time"]
    if len({each.rpc for each in placed.sites}) < len(placed.sites):
        time = _outermost(duration, placed.rpc, walk[stable_order(placed.rpc[walk])], timing)
        if not np.array_equal(time, measures["time"], equal_nan=True):
            cells["rpc_time"] = _narrowed(np.bincount(cell, time))

    children = np.flatnonzero(parent >= 0)
    pair, pairs = distinct(site[parent[children]], site[children])
    meetings = np.bincount(pair, spans["calls"][children]).tolist()
    return Sums(
        trace_ids=[intake.spellings.texts[code] for code in spans["spelling"][roots].tolist()],
        span_ids=spans["span_id"][roots],
        start=spans["start"][roots],
        latency_us=duration[roots],
        failed=spans["flags"][roots] & FAILED > 0,
        weight=spans["weight"][roots],
        roots=placed.roots,
        sites=placed.sites,
        answered=placed.answered,
        awaited=frozenset(placed.sites[each].rpc for each in np.flatnonzero(np.bincount(site, timing.awaited))),
        cell_bounds=np.searchsorted(site[firsts], np.arange(len(placed.sites) + 1)),
        cell_rows=row[firsts].astype(np.min_scalar_type(len(roots))),
        cells=cells,
        edges=[(above, below, int(count)) for (above, below), count in zip(pairs, meetings, strict=True)],
        attributes=_attributes(spans, row, intake),
        numbers=dict(_numbers(spans, row, intake)),
        repaired=_repaired(spans, duration, timing),
        outside=_outside(spans, parent, roots[row], placed, timing),
    )


def _repaired(spans: Spans, duration: Floats, timing: Timing) -> Counter[str]:
    flags = spans["flags"][np.isnan(duration)]
    invalid = int(np.count_nonzero(flags & BAD_DURATION))
    return +Counter(invalid_duration=invalid, missing_duration=len(flags) - invalid, clock_skew=timing.skewed)


def _outside(spans: Spans, parent: Integers, root: Integers, placed: Placement, timing: Timing) -> Counter[Rpc]:
    """Where most of a trace's time lies after its root's end.

    A server may answer and leave a job behind. Any other root, such as a poll or a click, only sets the work off.
    """
    loose = np.flatnonzero(~timing.awaited)
    if not len(loose):
        return Counter()
    start, duration, kind, root = spans["start"], spans["duration"], spans["kind"], root[loose]
    late = start[loose] + duration[loose] > start[root] + 2 * duration[root]
    request = ((kind[loose] == SpanKind.SERVER) | (placed.rpc[loose] == placed.rpc[root])) & ~timing.handed_off[loose]
    request |= (kind[root] != SpanKind.SERVER) & timing.awaited[parent[loose]]
    counts = np.bincount(placed.site[loose[late & request]])
    outside: Counter[Rpc] = Counter()
    for site in np.flatnonzero(counts).tolist():
        outside[placed.sites[site].rpc] += int(counts[site])
    return outside


def _numbers(spans: Spans, row: Integers, intake: Intake) -> Iterator[tuple[NumericTag, TagValues]]:
    for own, key in enumerate(intake.own_keys):
        values, service = spans["numbers"][:, own], Coded(spans["service"], intake.services.texts)
        having = np.flatnonzero(~np.isnan(values) | (spans["attributes"][:, own - len(intake.own_keys)] > 0))
        for name, found in by_service(service, values, having, row):
            yield NumericTag(name, key), found


def _outermost(duration: Floats, group: Integers, order: Integers, timing: Timing) -> Floats:
    """The durations, but 0 for a span beneath another of its group. `order` is by group, then as in the walk."""
    position = (group * len(group) + timing.rank)[order]
    time = duration.copy()
    time[order[1:][position[1:] < np.maximum.accumulate(position + timing.size[order])[:-1]]] = 0
    return time


def _attributes(spans: Spans, row: Integers, intake: Intake) -> dict[int, AttributeRows]:
    service = Coded(np.ascontiguousarray(spans["service"]), intake.services.texts)
    return {
        place: rows_by_value(service, Coded(values, vocabulary.texts), row)
        for place, vocabulary in enumerate(intake.attributes)
        if len(vocabulary.texts) > 1 and (values := np.ascontiguousarray(spans["attributes"][:, place])).any()
    }


def _narrowed(values: NDArray[Any]) -> NDArray[np.floating[Any]]:
    """Half the memory, where that loses nothing: up to 16 seconds, single precision holds every microsecond."""
    return values if (np.abs(values) > 1 << 24).any() else values.astype(np.float32)
