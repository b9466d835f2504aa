"""Joins blocks into a reading, within the limits on RPCs and attribute values."""

from collections import ChainMap, Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import get_args

import numpy as np

from delagd.config.spans import RootSelector, SpanRules
from delagd.model.table import Attribute, Floats, NumericTag, Reading, RequestTable, Rows, Site, SiteMeasure
from delagd.traces.attributes import commonest, numeric_columns
from delagd.traces.naming import UNKNOWN, rpc_name
from delagd.traces.reasons import DROPPED, REPAIRED
from delagd.traces.roots import Matcher
from delagd.traces.site_catalog import Catalog, list_sites
from delagd.traces.sites import ROOT, Rpc
from delagd.traces.sparse_columns import Columns, Part, Piece
from delagd.traces.warnings import Clues, explain, no_such_root, swamped, work_outside


@dataclass(frozen=True)
class Material:
    """What a reading is made from."""

    selector: RootSelector | None
    rules: SpanRules
    parts: list[Part] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    """By reason, and under `spans` all that were read."""
    clues: Clues = field(default_factory=Clues)


def assemble(material: Material) -> Reading:
    parts, counts = material.parts, material.counts.copy()
    rows = sum(len(part.rows) for part in parts)
    latency, start, weights, trace_ids = np.empty(rows), np.empty(rows), np.empty(rows), np.empty(rows, dtype=object)
    span_ids, failed = np.empty(rows, dtype=np.uint64), np.empty(rows)
    for block, places in parts:
        counts.update(block.repaired)
        latency[places], start[places] = block.latency_us / 1000, block.start / 1e6
        weights[places], trace_ids[places], span_ids[places] = block.weight, block.trace_ids, block.span_ids
        failed[places] = block.failed
    root = _root(material)
    catalog = list_sites(parts, root, material.rules.limits.rpcs)
    counts["rare_rpc"] = catalog.rare_spans
    numbers = numeric_columns([(block.numbers, places) for block, places in parts], rows)
    attributes, counts["rare_attribute_value"] = _attributes(
        parts, set(numbers), material.rules.limits.attribute_values
    )
    pieces: dict[str, list[Piece]] = {}
    for site, found in catalog.pieces.items():
        pieces.setdefault(site.rpc, []).extend(found)
    called = {name: found for name, found in pieces.items() if name != root.name}
    edges: Counter[tuple[str, str]] = Counter()
    for (above, below), count in catalog.edges.items():
        edges[above.rpc, below.rpc] += count
    by_site: dict[SiteMeasure, Mapping[Site, Floats]] = {
        measure: Columns(measure, catalog.pieces, rows) for measure in get_args(SiteMeasure)
    }
    if parts:
        # The root span may be a link, and other spans may bear its name.
        by_site["failed"] = ChainMap({Site(root.name): failed}, by_site["failed"])  # type: ignore[arg-type]
    table = RequestTable(
        root=root.name,
        latency=latency,
        time=Columns("rpc_time", called, rows),
        self_time=Columns("self_time", pieces, rows),
        calls=Columns("calls", called, rows),
        critical_time=Columns("critical_time", pieces, rows),
        awaited=frozenset(catalog.names[rpc].name for block, _ in parts for rpc in block.awaited),
        attributes=attributes,
        edges=dict(sorted(edges.items())),
        services=dict(sorted(catalog.names.values())),
        trace_ids=trace_ids.tolist(),
        weights=None if (weights == 1).all() else weights,
        start=start,
        sites=catalog.callers,
        site_columns=by_site,
        numbers=numbers,
        span_ids=span_ids,
        links=catalog.links,
    )
    dropped, repaired = ({why: counts[why] for why in known if counts[why]} for known in (DROPPED, REPAIRED))
    return Reading(table, counts["spans"], dropped, repaired, _warnings(material, counts, catalog, rows))


def _warnings(material: Material, counts: Counter[str], catalog: Catalog, rows: int) -> list[str]:
    clues, outside, roots = material.clues, Counter[Rpc](), Counter[Rpc]()
    for block, _ in material.parts:
        roots.update(block.roots)
        for rpc, count in block.outside.items():
            outside[catalog.names[rpc]] += count
    warnings = explain(rows, counts, clues.orphans) + work_outside(rows, outside)
    if not rows and clues.other_roots:
        others = {rpc.name: count for rpc, count in clues.other_roots.items()}
        warnings.insert(0, no_such_root(catalog.names[ROOT].name, others))
    # A selector that has found its requests is not troubled by the names of the others.
    every_root = roots + clues.other_roots + clues.rare_roots if material.selector is None or not rows else Counter()
    return warnings + swamped(catalog.requests, every_root)


def _root(material: Material) -> Rpc:
    """A class that takes roots of several names is called after its selector, and so the same in every window."""
    seen = {rpc for block, _ in material.parts for rpc in block.roots}
    selector = material.selector
    if selector is None:
        return min(seen, default=ROOT)
    if selector.operation is not None and len(seen) == 1:
        (only,) = seen
        if Matcher(selector, material.rules).named(only.service, only.operation, only.is_client, lowered=True):
            return only
    operation = selector.operation or selector.operation_pattern or " ".join(selector.tag_values) or "*"
    return Rpc(
        rpc_name(selector.service, operation, False), min((rpc.service for rpc in seen), default=selector.service)
    )


def _attributes(parts: Sequence[Part], numeric: Collection[NumericTag], most: int) -> tuple[dict[Attribute, Rows], int]:
    """The rows of the commonest values of each key, and how many values are lost: a number never is."""
    kept: dict[Attribute, Rows] = {}
    rare = 0
    for place in {place for block, _ in parts for place in block.attributes}:
        found, others = commonest(
            [(block.attributes[place], rows) for block, rows in parts if place in block.attributes], most
        )
        kept |= {name._replace(service=name.service or UNKNOWN): rows for name, rows in found.items()}
        rare += sum(count for (service, key), count in others.items() if (service or UNKNOWN, key) not in numeric)
    return {attribute: kept[attribute] for attribute in sorted(kept)}, rare
