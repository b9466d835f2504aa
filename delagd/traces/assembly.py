"""Joins blocks into a reading, within the limits on RPCs and attribute values."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import get_args

import numpy as np

from delagd.config.spans import Limits, RootSelector
from delagd.model.table import Attribute, Reading, RequestTable, Rows, SiteMeasure
from delagd.traces.attribute_rows import commonest
from delagd.traces.naming import UNKNOWN, rpc_name
from delagd.traces.reasons import DROPPED, REPAIRED
from delagd.traces.site_catalog import list_sites
from delagd.traces.sites import ROOT, Rpc
from delagd.traces.sparse_columns import Columns, Part, Piece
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
class TimeColumns(Columns[str]):
    material: Material


def assemble(material: Material) -> Reading:
    parts, counts = material.parts, material.counts.copy()
    rows = sum(len(part.rows) for part in parts)
    latency, start, weights, trace_ids = np.empty(rows), np.empty(rows), np.empty(rows), np.empty(rows, dtype=object)
    for block, places in parts:
        latency[places], start[places] = block.latency_us / 1000, block.start / 1e6
        weights[places], trace_ids[places] = block.weight, block.trace_ids
    root = _root(material)
    catalog = list_sites(parts, root, material.limits.rpcs)
    counts["rare_rpc"] = catalog.rare_spans
    attributes, counts["rare_attribute_value"] = _attributes(parts, material.limits.attribute_values)
    pieces: dict[str, list[Piece]] = {}
    for site, found in catalog.pieces.items():
        pieces.setdefault(site.rpc, []).extend(found)
    called = {name: found for name, found in pieces.items() if name != root.name}
    reached = {name: found for name, found in pieces.items() if any(each.total("transit_time") for each in found)}
    edges: Counter[tuple[str, str]] = Counter()
    for (above, below), count in catalog.edges.items():
        edges[above.rpc, below.rpc] += count
    table = RequestTable(
        root=root.name,
        latency=latency,
        time=TimeColumns("rpc_time", called, rows, material),
        self_time=Columns("self_time", pieces, rows),
        calls=Columns("calls", called, rows),
        critical_time=Columns("critical_time", pieces, rows),
        transit_time=Columns("transit_time", reached, rows),
        awaited=frozenset(catalog.names[rpc].name for block, _ in parts for rpc in block.awaited),
        attributes=attributes,
        edges=dict(sorted(edges.items())),
        services=dict(sorted(catalog.names.values())),
        trace_ids=trace_ids.tolist(),
        weights=None if (weights == 1).all() else weights,
        start=start,
        sites=catalog.callers,
        site_columns={measure: Columns(measure, catalog.pieces, rows) for measure in get_args(SiteMeasure)[:4]},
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


def _attributes(parts: Sequence[Part], most: int) -> tuple[dict[Attribute, Rows], int]:
    """The rows of the commonest values of each key, and how many values that leaves out."""
    kept: dict[Attribute, Rows] = {}
    rare = 0
    for place in {place for block, _ in parts for place in block.marks}:
        found, others = commonest([(block.marks[place], rows) for block, rows in parts if place in block.marks], most)
        kept |= {name._replace(service=name.service or UNKNOWN): rows for name, rows in found.items()}
        rare += others
    return {attribute: kept[attribute] for attribute in sorted(kept)}, rare
