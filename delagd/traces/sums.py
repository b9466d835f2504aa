"""Adds the spans of some requests up by site, into a sparse block of the table."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from delagd.model.table import Floats
from delagd.traces.arrays import Spans, distinct, run_starts, stable_order
from delagd.traces.attribute_rows import Marks, mark
from delagd.traces.batch import Coded, Integers
from delagd.traces.intake import Intake
from delagd.traces.sites import RawSite, Rpc, place
from delagd.traces.timing import Timing


@dataclass(frozen=True, kw_only=True)
class Block:
    """There is a cell for each site that a request reached. Cells lie site by site."""

    trace_ids: list[str]
    start: Floats
    latency_us: Floats
    weight: NDArray[np.float32]
    roots: Counter[Rpc]
    sites: list[RawSite]
    awaited: frozenset[Rpc]
    cell_bounds: Integers
    cell_rows: NDArray[np.unsignedinteger[Any]]
    cells: Mapping[str, NDArray[np.floating[Any]]]
    """By measure; times are in microseconds. `rpc_time` is the site's part of its RPC's `time`."""
    edges: list[tuple[int, int, int]]
    """The places in `sites` of a parent and a child, and how often they met."""
    marks: Mapping[int, Marks]
    """By place in `SpanRules.attribute_keys`, for the attributes that some span has."""


def add_up(spans: Spans, parent: Integers, timing: Timing, intake: Intake) -> Block:
    """Takes whole trees, one after another."""
    roots = np.flatnonzero(parent < 0)
    row = np.cumsum(run_starts(spans["trace"])) - 1
    placed = place(spans, parent, row, intake)
    site, duration = placed.site, np.ascontiguousarray(spans["duration"])

    walk = np.empty(len(spans), dtype=np.int64)
    walk[timing.rank] = np.arange(len(spans))
    order = walk[stable_order(site[walk])]
    starts = run_starts(site[order] * len(roots) + row[order])
    firsts, cell = order[starts], np.empty(len(spans), dtype=np.int64)
    cell[order] = np.cumsum(starts) - 1
    measures = {
        "time": _outermost(duration, site, order, timing),
        "self_time": timing.self_time,
        "critical_time": timing.critical_time,
        "transit_time": _transit(spans, parent, timing),
        "calls": spans["calls"],
    }
    cells = {measure: _narrowed(np.bincount(cell, values)) for measure, values in measures.items()}
    cells["rpc_time"] = cells["time"]
    if len({each.rpc for each in placed.sites}) < len(placed.sites):
        time = _outermost(duration, placed.rpc, walk[stable_order(placed.rpc[walk])], timing)
        if not np.array_equal(time, measures["time"], equal_nan=True):
            cells["rpc_time"] = _narrowed(np.bincount(cell, time))

    children = np.flatnonzero(parent >= 0)
    pair, pairs = distinct(site[parent[children]], site[children])
    meetings = np.bincount(pair, spans["calls"][children]).tolist()
    return Block(
        trace_ids=[intake.spellings.texts[code] for code in spans["spelling"][roots].tolist()],
        start=spans["start"][roots],
        latency_us=duration[roots],
        weight=spans["weight"][roots],
        roots=placed.roots,
        sites=placed.sites,
        awaited=frozenset(placed.sites[each].rpc for each in np.flatnonzero(np.bincount(site, timing.awaited))),
        cell_bounds=np.searchsorted(site[firsts], np.arange(len(placed.sites) + 1)),
        cell_rows=row[firsts].astype(np.min_scalar_type(len(roots))),
        cells=cells,
        edges=[(above, below, int(count)) for (above, below), count in zip(pairs, meetings, strict=True)],
        marks=_marks(spans, row, intake),
    )


def _outermost(duration: Floats, group: Integers, order: Integers, timing: Timing) -> Floats:
    """The durations, but 0 for a span beneath another of its group. `order` is by group, then as in the walk."""
    position = (group * len(group) + timing.rank)[order]
    time = duration.copy()
    time[order[1:][position[1:] < np.maximum.accumulate(position + timing.size[order])[:-1]]] = 0
    return time


def _transit(spans: Spans, parent: Integers, timing: Timing) -> Floats:
    """For a span that is all that its caller in another service did, the caller's own critical time."""
    service, caller = spans["service"], np.maximum(parent, 0)
    only_child = np.bincount(parent[parent >= 0], minlength=len(parent))[caller] == 1
    crossing = (parent >= 0) & (parent[caller] >= 0) & only_child & (service != service[caller])
    return np.where(crossing, timing.critical_time[caller], 0)


def _marks(spans: Spans, row: Integers, intake: Intake) -> dict[int, Marks]:
    service = Coded(np.ascontiguousarray(spans["service"]), intake.services.texts)
    return {
        place: mark(service, Coded(values, vocabulary.texts), row)
        for place, vocabulary in enumerate(intake.attributes)
        if len(vocabulary.texts) > 1 and (values := np.ascontiguousarray(spans["attributes"][:, place])).any()
    }


def _narrowed(values: NDArray[Any]) -> NDArray[np.floating[Any]]:
    """Half the memory, where that loses nothing: up to 16 seconds, single precision holds every microsecond."""
    return values if (values > 1 << 24).any() else values.astype(np.float32)
