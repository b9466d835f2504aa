"""Joins blocks into a reading, within the limits on RPCs and attribute values."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from delagd.config.spans import Limits, RootSelector
from delagd.model.table import CLIENT_SUFFIX, Attribute, Reading, RequestTable, Rows
from delagd.traces.account import DROPPED, REPAIRED
from delagd.traces.blocks import ROOT, Rpc
from delagd.traces.columns import Columns, Part, Piece
from delagd.traces.marks import commonest
from delagd.traces.naming import OTHER, UNKNOWN, rpc_name
from delagd.traces.warnings import explain, no_such_root


@dataclass(frozen=True)
class Material:
    """What a reading is made from. It is kept, since what is rare in one slice may be common in the whole."""

    selector: RootSelector | None
    limits: Limits
    parts: list[Part] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    """By reason, and under `spans` all that were read."""
    orphans: Counter[str] = field(default_factory=Counter)
    """Of the traces without a root that have one top span, its RPC."""
    unasked: Counter[str] = field(default_factory=Counter)
    """The RPCs of the roots whose name the selector turned down."""


@dataclass(frozen=True, eq=False, repr=False)
class TimeColumns(Columns):
    material: Material


def assemble(material: Material) -> Reading:
    parts, counts = material.parts, material.counts.copy()
    rows = sum(len(part.rows) for part in parts)
    latency, trace_ids = np.empty(rows), np.empty(rows, dtype=object)
    for block, places in parts:
        latency[places], trace_ids[places] = block.latency_us / 1000, block.trace_ids
    root = _root(material)
    pieces, names, counts["rare_rpc"] = _cells(parts, root, material.limits.rpcs)
    attributes, counts["rare_attribute_value"] = _attributes(parts, material.limits.attribute_values)
    called = {name: found for name, found in pieces.items() if name != root.name}
    reached = {name: found for name, found in pieces.items() if any(_total("transit_time", each) for each in found)}
    edges: Counter[tuple[str, str]] = Counter()
    for block, _ in parts:
        for above, below, count in block.edges:
            edges[names[block.rpcs[above]].name, names[block.rpcs[below]].name] += count
    table = RequestTable(
        root=root.name,
        latency=latency,
        time=TimeColumns("time", called, rows, material),
        self_time=Columns("self_time", pieces, rows),
        calls=Columns("calls", called, rows),
        critical_time=Columns("critical_time", pieces, rows),
        transit_time=Columns("transit_time", reached, rows),
        awaited=frozenset(names[rpc].name for block, _ in parts for rpc in block.awaited),
        attributes=attributes,
        edges=dict(sorted(edges.items())),
        services=dict(sorted(names.values())),
        trace_ids=trace_ids.tolist(),
    )
    dropped, repaired = ({why: counts[why] for why in known if counts[why]} for known in (DROPPED, REPAIRED))
    warnings = explain(rows, counts, material.orphans)
    if not rows and material.unasked:
        warnings.append(no_such_root(root.name, material.unasked))
    return Reading(table, counts["spans"], dropped, repaired, warnings)


def _root(material: Material) -> Rpc:
    """A class that takes roots of several names is called after its selector, and so the same in every window."""
    seen = {rpc for block, _ in material.parts for rpc in block.roots}
    selector = material.selector
    if selector is None or (selector.operation is not None and len(seen) == 1):
        return min(seen, default=ROOT)
    operation = selector.operation or selector.operation_pattern or " ".join(selector.tags.values()) or "*"
    return Rpc(
        rpc_name(selector.service, operation, False), min((rpc.service for rpc in seen), default=selector.service)
    )


def _cells(parts: Sequence[Part], root: Rpc, most: int) -> tuple[dict[str, list[Piece]], dict[Rpc, Rpc], int]:
    """The pieces of each column, the column of each RPC, and the number of spans whose RPC has none of its own."""
    found: defaultdict[Rpc, list[Piece]] = defaultdict(list)
    for part in parts:
        for rpc, (first, end) in zip(part.block.rpcs, pairwise(part.block.cell_bounds.tolist()), strict=True):
            if first < end:
                found[rpc].append(Piece(part, first, end))
    names = {rpc: rpc for rpc in found} | {ROOT: root}
    for rpc in _rarest({rpc: pieces for rpc, pieces in found.items() if rpc != ROOT}, most):
        names[rpc] = Rpc(rpc_name(rpc.service, OTHER, rpc.name.endswith(CLIENT_SUFFIX)), rpc.service)
    if len(set(names.values())) > 2 * most + 1:  # it is the services that have ids in their names
        other = Rpc(rpc_name(OTHER, OTHER, False), OTHER)
        names = {rpc: name if rpc in (name, ROOT) else other for rpc, name in names.items()}
    columns: defaultdict[str, list[Piece]] = defaultdict(list)
    folded = 0
    for rpc in sorted(found, key=names.__getitem__):
        columns[names[rpc].name] += found[rpc]
        if names[rpc].name.removesuffix(CLIENT_SUFFIX).endswith(f":{OTHER}"):
            folded += sum(_total("calls", piece) for piece in found[rpc])
    return dict(columns), names, folded


def _total(measure: str, piece: Piece) -> int:
    return int(piece.part.block.cells[measure][piece.first : piece.end].sum(dtype=np.float64))


def _attributes(parts: Sequence[Part], most: int) -> tuple[dict[Attribute, Rows], int]:
    """The rows of the commonest values of each key, and how many values that leaves out."""
    kept: dict[Attribute, Rows] = {}
    rare = 0
    for place in {place for block, _ in parts for place in block.marks}:
        found, others = commonest([(block.marks[place], rows) for block, rows in parts if place in block.marks], most)
        kept |= {name._replace(service=name.service or UNKNOWN): rows for name, rows in found.items()}
        rare += others
    return {attribute: kept[attribute] for attribute in sorted(kept)}, rare


def _rarest(found: dict[Rpc, list[Piece]], most: int) -> set[Rpc]:
    """All but the `most` that occur in the most requests."""
    if len(found) <= most:
        return set()
    ranked = ((sum(piece.first - piece.end for piece in pieces), name) for name, pieces in found.items())
    return found.keys() - {name for _, name in heapq.nsmallest(most, ranked)}
