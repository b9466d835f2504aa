"""Adds the spans of some requests up by RPC, into a sparse block of the table."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from delagd.model.table import Floats
from delagd.traces.arrays import Spans, distinct, run_starts, stable_order
from delagd.traces.batch import Coded, Integers
from delagd.traces.intake import Intake
from delagd.traces.marks import Marks, mark
from delagd.traces.naming import CALLING_KINDS, UNKNOWN, rpc_name
from delagd.traces.timing import Timing


class Rpc(NamedTuple):
    name: str
    service: str


ROOT = Rpc("", "")
"""Stands for each request's own root RPC, since the roots of one class may have several names."""


@dataclass(frozen=True, kw_only=True)
class Block:
    """There is a cell for each RPC that a request called. Cells lie RPC by RPC."""

    trace_ids: list[str]
    start: Floats
    latency_us: Floats
    roots: Counter[Rpc]
    rpcs: list[Rpc]
    awaited: frozenset[Rpc]
    cell_bounds: Integers
    cell_rows: NDArray[np.unsignedinteger[Any]]
    cells: Mapping[str, NDArray[np.floating[Any]]]
    """By measure; times are in microseconds."""
    edges: list[tuple[int, int, int]]
    """The places in `rpcs` of a parent and a child, and how often they met."""
    marks: Mapping[int, Marks]
    """By place in `SpanRules.attribute_keys`, for the attributes that some span has."""


def add_up(spans: Spans, parent: Integers, timing: Timing, intake: Intake) -> Block:
    """Takes whole trees, one after another."""
    roots = np.flatnonzero(parent < 0)
    row = np.cumsum(run_starts(spans["trace"])) - 1
    row_type = np.min_scalar_type(len(roots))
    rpc, names = _rpcs(spans, intake)
    root_names = Counter({names[place]: count for place, count in Counter(rpc[roots].tolist()).items()})
    rpc[rpc == rpc[roots][row]] = len(names)
    names.append(ROOT)

    walk = np.empty(len(spans), dtype=np.int64)
    walk[timing.rank] = np.arange(len(spans))
    order = walk[stable_order(rpc[walk])]
    sorted_rpc, sorted_row = rpc[order], row[order]
    # In the walk, a span lies beneath another of its RPC if it comes before that one's subtree has ended.
    position = sorted_rpc * len(spans) + timing.rank[order]
    time = spans["duration"][order]
    time[1:][position[1:] < np.maximum.accumulate(position + timing.size[order])[:-1]] = 0
    starts = run_starts(sorted_rpc * len(roots) + sorted_row)
    firsts, cell = np.flatnonzero(starts), np.cumsum(starts) - 1
    measures = {
        "time": time,
        "self_time": timing.self_time[order],
        "critical_time": timing.critical_time[order],
        "transit_time": _transit(spans, parent, timing)[order],
        "calls": spans["calls"][order],
    }
    children = np.flatnonzero(parent >= 0)
    pair, pairs = distinct(rpc[parent[children]], rpc[children])
    meetings = np.bincount(pair, spans["calls"][children]).tolist()
    return Block(
        trace_ids=[intake.spellings.texts[code] for code in spans["spelling"][roots].tolist()],
        start=spans["start"][roots],
        latency_us=spans["duration"][roots],
        roots=root_names,
        rpcs=names,
        awaited=frozenset(names[place] for place in np.flatnonzero(np.bincount(rpc, timing.awaited))),
        cell_bounds=np.searchsorted(sorted_rpc[firsts], np.arange(len(names) + 1)),
        cell_rows=sorted_row[firsts].astype(row_type),
        cells={measure: _narrowed(np.bincount(cell, values)) for measure, values in measures.items()},
        edges=[(above, below, int(count)) for (above, below), count in zip(pairs, meetings, strict=True)],
        marks=_marks(spans, row, intake),
    )


def _transit(spans: Spans, parent: Integers, timing: Timing) -> Floats:
    """For a span that is all that its caller in another service did, the caller's own critical time."""
    service, caller = spans["service"], np.maximum(parent, 0)
    only_child = np.bincount(parent[parent >= 0], minlength=len(parent))[caller] == 1
    crossing = (parent >= 0) & (parent[caller] >= 0) & only_child & (service != service[caller])
    return np.where(crossing, timing.critical_time[caller], 0)


def _rpcs(spans: Spans, intake: Intake) -> tuple[Integers, list[Rpc]]:
    calling = (spans["kind"] == CALLING_KINDS[0]) | (spans["kind"] == CALLING_KINDS[1])
    numbers, combinations = distinct(spans["service"], spans["operation"], calling)
    services, operations = intake.services.texts, intake.operations.texts
    return numbers, [
        Rpc(rpc_name(services[service], operations[operation], bool(calls)), services[service] or UNKNOWN)
        for service, operation, calls in combinations
    ]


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
