"""From batches of spans to one reading for each root RPC."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from delagd.config.spans import RootSelector, SpanRules
from delagd.model.table import Reading
from delagd.model.window import Window
from delagd.traces.assembly import Material, TimeColumns, assemble
from delagd.traces.batch import SpanBatch
from delagd.traces.intake import Intake
from delagd.traces.sparse_columns import Part
from delagd.traces.spool import Spool
from delagd.traces.sums import Block, add_up
from delagd.traces.trees import Trees, join
from delagd.traces.triage import SpanKey, Triage

_BLOCK_REQUESTS = 250
"""Who waited for whom shows only across requests, so this many of a class are timed together."""
_MOST_WAITING_SPANS = 1 << 18
"""Bounds the memory of the requests that wait for their block to fill."""


def build_readings(
    batches: Iterable[SpanBatch],
    rules: SpanRules,
    *,
    root: RootSelector | None = None,
    window: Window | None = None,
    among: Collection[SpanKey] | None = None,
) -> dict[str, Reading]:
    """By root RPC, the one with most requests first; rows are in order of their start.

    With `root`, or without any request, there is exactly one reading. The first also accounts for the traces that
    belong to no table, so that nothing is counted twice. `among` admits only the requests whose root span it names.
    """
    triage = Triage(rules, root, window, among)
    blocks = _Blocks(triage.intake)
    with closing(Spool(triage.intake.record, rules.limits.spans_per_trace)) as spool:
        for batch in batches:
            triage.lost["malformed_span"] += batch.malformed
            spool.add(triage.intake.records(batch))
        for spans in spool.groups():
            for key, trees in triage.requests(spans):
                blocks.add(key, trees)
    too_large = spool.sizes[spool.sizes > rules.limits.spans_per_trace]
    triage.lost.update(trace_too_large=len(too_large), spans=int(too_large.sum()))
    readings = map(assemble, _materials(blocks.finish(), triage, root, rules))
    return {reading.table.root: reading for reading in readings}


def merge_readings(readings: Sequence[Reading]) -> Reading:
    """Joins what `build_readings` made of different traces of one class, in the order given. Copies no cells."""
    materials = [time.material for reading in readings if isinstance(time := reading.table.time, TimeColumns)]
    whole, offset = Material(materials[0].selector, materials[0].limits), 0
    for reading, material in zip(readings, materials, strict=True):
        whole.parts.extend(Part(block, rows + offset) for block, rows in material.parts)
        whole.counts.update(material.counts)
        whole.clues.update(material.clues)
        offset += len(reading.table)
    merged, tables = assemble(whole), [reading.table for reading in readings]
    if all(table.weights is None for table in tables):
        return merged
    weights = np.concatenate([np.ones(len(table)) if table.weights is None else table.weights for table in tables])
    return replace(merged, table=replace(merged.table, weights=weights))


class _Blocks:
    """Gathers each table's requests, and adds them up once there are enough."""

    def __init__(self, intake: Intake) -> None:
        self._intake = intake
        self._waiting: defaultdict[str, list[Trees]] = defaultdict(list)
        self._requests: Counter[str] = Counter()
        self._spans: Counter[str] = Counter()
        self._done: defaultdict[str, list[Block]] = defaultdict(list)

    def add(self, key: str, trees: Trees) -> None:
        self._waiting[key].append(trees)
        self._requests[key] += trees.requests
        self._spans[key] += len(trees.spans)
        if self._requests[key] >= _BLOCK_REQUESTS:
            self._add_up(key)
        while self._spans.total() > _MOST_WAITING_SPANS:
            self._add_up(max(self._spans, key=self._spans.__getitem__))

    def finish(self) -> dict[str, list[Block]]:
        for key in list(self._waiting):
            self._add_up(key)
        return self._done

    def _add_up(self, key: str) -> None:
        del self._requests[key], self._spans[key]
        self._done[key].append(add_up(join(self._waiting.pop(key)), self._intake))


def _materials(
    tables: dict[str, list[Block]], triage: Triage, root: RootSelector | None, rules: SpanRules
) -> list[Material]:
    requests = {key: sum(len(block.start) for block in blocks) for key, blocks in tables.items()}
    keys = sorted(tables, key=lambda key: (-requests[key], key))
    first, *others = [Material(root, rules.limits, _in_order(tables[key]), triage.counts[key]) for key in keys] or [
        Material(root, rules.limits)
    ]
    first.counts.update(triage.lost)
    first.counts.update(full_vocabulary=triage.intake.lost_values(), cut_id=triage.intake.cut_ids(triage.rootless))
    first.clues.update(triage.clues)
    for key, material in zip(keys[1:], others, strict=True):
        if orphans := triage.clues.orphans[key]:
            material.clues.orphans[key] = orphans
        for block, _ in material.parts:
            first.clues.other_roots.update(block.roots)
    return [first, *others]


def _in_order(blocks: list[Block]) -> list[Part]:
    """Rows go by start, then by id, so that the order of the input does not matter."""
    ids = [trace_id for block in blocks for trace_id in block.trace_ids]
    starts = np.concatenate([block.start for block in blocks])
    by_id = np.array(sorted(range(len(ids)), key=ids.__getitem__))
    order = by_id[np.argsort(starts[by_id], kind="stable")]
    rows = np.empty(len(ids), dtype=np.int32)
    rows[order] = np.arange(len(ids))
    return list(map(Part, blocks, np.split(rows, np.cumsum([len(block.start) for block in blocks])[:-1])))
