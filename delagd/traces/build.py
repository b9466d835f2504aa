"""From batches of spans to one reading for each root RPC."""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from delagd.config.spans import RootSelector, SpanRules
from delagd.model.table import Mask, Reading
from delagd.model.window import Window
from delagd.traces.arrays import Spans, distinct, run_starts, select, stable_order
from delagd.traces.assembly import Material, TimeColumns, assemble
from delagd.traces.batch import BAD_DURATION, ZIPKIN, Integers, SpanBatch, number
from delagd.traces.forest import Forest, grow
from delagd.traces.intake import Intake
from delagd.traces.linking import link
from delagd.traces.naming import CALLING_KINDS, rpc_name
from delagd.traces.reasons import Notes
from delagd.traces.roots import Matcher, starts_in
from delagd.traces.sparse_columns import Part
from delagd.traces.spool import Spool
from delagd.traces.sums import Block, add_up
from delagd.traces.timing import measure


def build_readings(
    batches: Iterable[SpanBatch], rules: SpanRules, *, root: RootSelector | None = None, window: Window | None = None
) -> dict[str, Reading]:
    """By root RPC, the one with most requests first; rows are in order of their start.

    With `root`, or without any request, there is exactly one reading. The first also accounts for the traces that
    belong to no table, so that nothing is counted twice.
    """
    builder = _Builder(rules, root, window)
    with closing(Spool(builder.intake.record, rules.limits.spans_per_trace)) as spool:
        for batch in batches:
            builder.lost["malformed_span"] += batch.malformed
            spool.add(builder.intake.records(batch))
        for spans in spool.groups():
            builder.add(spans)
    too_large = spool.sizes[spool.sizes > rules.limits.spans_per_trace]
    builder.lost.update(trace_too_large=len(too_large), spans=int(too_large.sum()))
    return {reading.table.root: reading for reading in builder.finish()}


def merge_readings(readings: Sequence[Reading]) -> Reading:
    """Joins what `build_readings` made of different traces of one class, in the order given. Copies no cells."""
    materials = [time.material for reading in readings if isinstance(time := reading.table.time, TimeColumns)]
    whole, offset = Material(materials[0].selector, materials[0].limits), 0
    for reading, material in zip(readings, materials, strict=True):
        whole.parts.extend(Part(block, rows + offset) for block, rows in material.parts)
        whole.counts.update(material.counts)
        whole.orphans.update(material.orphans)
        whole.unasked.update(material.unasked)
        offset += len(reading.table)
    merged, tables = assemble(whole), [reading.table for reading in readings]
    if all(table.weights is None for table in tables):
        return merged
    weights = np.concatenate([np.ones(len(table)) if table.weights is None else table.weights for table in tables])
    return replace(merged, table=replace(merged.table, weights=weights))


class _Builder:
    def __init__(self, rules: SpanRules, root: RootSelector | None, window: Window | None) -> None:
        self._rules, self._root, self._window = rules, root, window
        self._matcher = Matcher(root, rules)
        self.intake = Intake(rules, self._matcher)
        self.lost: Counter[str] = Counter()
        """The account of what belongs to no table."""
        self._orphans: Counter[str] = Counter()
        self._unasked: Counter[str] = Counter()
        self._tables: dict[str, tuple[list[Block], Counter[str]]] = {}

    def add(self, spans: Spans) -> None:
        """Takes whole traces, one after another."""
        spans["trace"] = np.cumsum(run_starts(spans["trace"])) - 1
        notes = Notes(int(spans["trace"][-1]) + 1)
        notes.add("spans", spans["trace"])
        spans, parent = link(spans, notes)
        forest = grow(spans, parent, notes, orphan_roots=self._rules.orphan_roots)
        name, names, usable = self._triage(spans, forest, notes)
        table = name if self._root is None else np.zeros_like(name)
        unknown = forest.attached & np.isnan(spans["duration"])
        impossible = spans["flags"] & BAD_DURATION > 0
        notes.add("invalid_duration", spans["trace"][unknown & impossible])
        notes.add("missing_duration", spans["trace"][unknown & ~impossible])
        self.lost += notes.total(np.flatnonzero((name >= 0) & ~usable))

        sizes = np.bincount(table[usable])
        for place in stable_order(sizes.max(initial=0) - sizes)[: np.count_nonzero(sizes)].tolist():
            key = names[place] if self._root is None else ""
            if key in self._tables or len(self._tables) < self._rules.limits.roots:
                self._add_block(key, spans, forest, usable & (table == place), notes)
                usable &= table != place
        self.lost.update(notes.total(np.flatnonzero(usable)), trace_of_rare_root=int(usable.sum()))

    def _add_block(self, key: str, spans: Spans, forest: Forest, traces: Mask, notes: Notes) -> None:
        kept = forest.attached & traces[spans["trace"]]
        spans, parent = select(spans, forest.parent, kept)
        blocks, counts = self._tables.setdefault(key, ([], Counter()))
        blocks.append(add_up(spans, parent, measure(spans, parent, forest.depth[kept], notes), self.intake))
        counts += notes.total(np.flatnonzero(traces))

    def _triage(self, spans: Spans, forest: Forest, notes: Notes) -> tuple[Integers, list[str], Mask]:
        """By trace, its root's place among the names (-1 if it was not asked for) and whether it makes a row."""
        trace, firsts = spans["trace"], np.flatnonzero(run_starts(spans["trace"]))
        tops = spans.take(forest.top)
        name, names, named = self._name(tops)
        start = np.where(forest.rooted, tops["start"], np.fmin.reduceat(spans["start"], firsts))
        # A trace that has lost its root, or its time, might have been one of those asked for.
        asked = ~forest.rooted | (named & (tops["tags"] == self._matcher.all_tags))
        asked &= starts_in(self._window, start) | np.isnan(start)
        too_deep = np.zeros(notes.traces, dtype=bool)
        too_deep[trace[forest.attached & (forest.depth >= self._rules.limits.depth)]] = True
        usable = asked.copy()
        for reason, faulty in (
            ("trace_without_root", ~forest.rooted),
            ("trace_without_latency", np.isnan(tops["duration"])),
            ("trace_without_start", np.isnan(start) & (self._window is not None)),
            ("trace_too_deep", too_deep),
        ):
            notes.add(reason, np.flatnonzero(usable & faulty))
            usable &= ~faulty
        offered = asked & named & ~forest.rooted & (forest.top >= 0)
        self._orphans.update(names[place] for place in name[offered].tolist())
        unasked = forest.rooted & ~named & starts_in(self._window, start)
        self._unasked.update(names[place] for place in name[unasked].tolist())
        return np.where(asked, name, -1), names, usable

    def _name(self, tops: Spans) -> tuple[Integers, list[str], Mask]:
        """Each span's place among the names of the RPCs, those, and whether its name is the one asked for."""
        calling, lowered = np.isin(tops["kind"], CALLING_KINDS), tops["flags"] & ZIPKIN > 0
        numbers, combinations = distinct(tops["service"], tops["operation"], calling, lowered)
        services, operations = self.intake.services.texts, self.intake.operations.texts
        described = [(services[s], operations[o], bool(calls), bool(low)) for s, o, calls, low in combinations]
        places, names = number([rpc_name(*each[:3]) for each in described])
        named = np.array([self._matcher.named(*each) for each in described])
        return places[numbers].astype(np.int64), names, named[numbers]

    def finish(self) -> list[Reading]:
        self.lost["full_vocabulary"] = sum(vocabulary.overflowed for vocabulary in self.intake.attributes)
        tables = sorted(self._tables.items(), key=lambda item: (-sum(len(b.start) for b in item[1][0]), item[0]))
        materials = [
            Material(self._root, self._rules.limits, _in_order(blocks), counts) for _, (blocks, counts) in tables
        ]
        materials = materials or [Material(self._root, self._rules.limits)]
        materials[0].counts.update(self.lost)
        materials[0].orphans.update(self._orphans)
        materials[0].unasked.update(self._unasked)
        return [assemble(material) for material in materials]


def _in_order(blocks: list[Block]) -> list[Part]:
    """Rows go by start, then by id, so that the order of the input does not matter."""
    ids = [trace_id for block in blocks for trace_id in block.trace_ids]
    by_id = np.array(sorted(range(len(ids)), key=ids.__getitem__))
    order = by_id[np.argsort(np.concatenate([block.start for block in blocks])[by_id], kind="stable")]
    rows = np.empty(len(ids), dtype=np.int32)
    rows[order] = np.arange(len(ids))
    return list(map(Part, blocks, np.split(rows, np.cumsum([len(block.start) for block in blocks])[:-1])))
