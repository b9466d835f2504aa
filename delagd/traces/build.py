"""From batches of spans to one reading for each root RPC."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from delagd.config.spans import RootSelector, SpanRules
from delagd.model.table import Reading
from delagd.model.window import Window
from delagd.traces.arrays import Spans
from delagd.traces.assembly import Material, assemble
from delagd.traces.batch import Codes, Integers, SpanBatch
from delagd.traces.intake import Intake
from delagd.traces.roots import trace_key
from delagd.traces.sparse_columns import Part
from delagd.traces.spool import Spool
from delagd.traces.sums import Sums, add_up
from delagd.traces.trees import Trees, join
from delagd.traces.triage import SpanKey, Triage

_BLOCK_REQUESTS = 250
"""Who waited for whom shows only across requests, so this many of a class are timed together."""
_MOST_WAITING_SPANS = 1 << 18
"""Bounds the memory of the requests that wait for their block to fill."""


class Chosen(NamedTuple):
    """The requests of one class that a store has listed."""

    root: RootSelector
    requests: Mapping[SpanKey, float]
    """By root span, how many stored requests each stands for."""


def build_readings(
    batches: Iterable[SpanBatch],
    rules: SpanRules,
    *,
    root: RootSelector | None = None,
    window: Window | None = None,
) -> dict[str, Reading]:
    """By root RPC, the one with most requests first; rows are in order of their start.

    With `root`, or without any request, there is exactly one reading. The first also accounts for the traces that
    belong to no table, so that nothing is counted twice.
    """
    triage = Triage(Intake(rules), root, window)
    blocks = _Blocks(triage.intake)
    with closing(Spool(triage.intake.record, rules.limits.spans_per_trace)) as spool:
        for batch in batches:
            triage.lost["malformed_span"] += batch.malformed
            spans = triage.intake.records(batch)
            spans["tags"] = triage.matcher.tags_held(batch)
            spool.add(spans)
        for spans in spool.groups():
            for key, trees in triage.requests(spans):
                blocks.add(key, trees)
    return {reading.table.root: reading for reading in _readings(blocks.finish(), triage, spool.sizes)}


def build_classes(
    batches: Iterable[SpanBatch], rules: SpanRules, window: Window, classes: Mapping[str, Chosen]
) -> dict[str, Reading]:
    """One reading for each class, of the traces of its chosen requests, in one pass over the spans.

    A request makes a row only if its whole trace bears it out. The busiest class accounts for malformed documents.
    """
    intake, span_tags, malformed = Intake(rules), _SpanTags(each.root for each in classes.values()), 0
    # Traces come back from the spool in the order of their numbers, and so class after class.
    traces = {name: np.unique(intake.traces.numbers(key for key, _ in each.requests)) for name, each in classes.items()}
    triages = {name: Triage(intake, each.root, window, each.requests) for name, each in classes.items()}
    blocks = _Blocks(intake)
    with closing(Spool(intake.record, rules.limits.spans_per_trace)) as spool:
        for batch in batches:
            malformed += batch.malformed
            spans = intake.records(batch)
            span_tags.add(batch, spans)
            spool.add(spans)
        for name, spans in _by_class(spool.groups(), traces):
            spans["tags"] = span_tags.held(spans, triages[name])
            for _, trees in triages[name].requests(spans):
                blocks.add(name, trees)
    tables, sizes = blocks.finish(), np.pad(spool.sizes, (0, len(intake.traces.texts)))
    if classes:
        triages[max(traces, key=lambda name: len(traces[name]))].lost["malformed_span"] += malformed
    readings = {}
    for name, triage in triages.items():
        (reading,) = _readings({"": tables[name]} if name in tables else {}, triage, sizes[traces[name]])
        readings[name] = _weighted(reading, classes[name].requests, rules)
    return readings


def _by_class(groups: Iterable[Spans], traces: Mapping[str, Codes]) -> Iterator[tuple[str, Spans]]:
    names = [name for name, own in traces.items() if len(own)]
    firsts, lasts = (np.array([traces[name][end] for name in names]) for end in (0, -1))
    for spans in groups:
        trace = np.ascontiguousarray(spans["trace"])
        for place in np.flatnonzero((firsts <= trace[-1]) & (lasts >= trace[0])).tolist():
            if (own := np.isin(trace, traces[names[place]])).any():
                yield names[place], spans.compress(own)


def _weighted(reading: Reading, factors: Mapping[SpanKey, float], rules: SpanRules) -> Reading:
    table = reading.table
    if table.span_ids is None or all(factor == 1 for factor in factors.values()):
        return reading
    keys = zip((trace_key(each, rules) for each in table.trace_ids), table.span_ids.tolist(), strict=True)
    weights = np.array([factors[key] for key in keys], dtype=float) * (1 if table.weights is None else table.weights)
    return replace(reading, table=replace(table, weights=weights))


class _SpanTags:
    """Which spans carry the `span_tags` of many classes: too many for a bit each in every record."""

    def __init__(self, roots: Iterable[RootSelector]) -> None:
        self._holders: dict[tuple[str, str], set[tuple[int, int]]] = {
            tag: set() for root in roots for tag in root.span_tags.items()
        }

    def add(self, batch: SpanBatch, spans: Spans) -> None:
        for key in {key for key, _ in self._holders}:
            codes, texts = batch.root_tags[key]
            for code, value in enumerate(texts):
                if (key, value) in self._holders:
                    self._holders[key, value].update(spans[["trace", "span_id"]][codes == code].tolist())

    def held(self, spans: Spans, triage: Triage) -> Integers | int:
        """As `Matcher.tags_held`, where the store has checked the root's own tags."""
        held: Integers | int = triage.matcher.own_tags
        for place, tag in enumerate(triage.root.span_tags.items() if triage.root else (), int(held).bit_length()):
            held |= np.array([each in self._holders[tag] for each in spans[["trace", "span_id"]].tolist()]) << place
        return held


class _Blocks:
    """Gathers each table's requests, and adds them up once there are enough."""

    def __init__(self, intake: Intake) -> None:
        self._intake = intake
        self._waiting: defaultdict[str, list[Trees]] = defaultdict(list)
        self._requests: Counter[str] = Counter()
        self._spans: Counter[str] = Counter()
        self._done: defaultdict[str, list[Sums]] = defaultdict(list)

    def add(self, key: str, trees: Trees) -> None:
        self._waiting[key].append(trees)
        self._requests[key] += trees.requests
        self._spans[key] += len(trees.spans)
        if self._requests[key] >= _BLOCK_REQUESTS:
            self._add_up(key)
        while self._spans.total() > _MOST_WAITING_SPANS:
            self._add_up(max(self._spans, key=self._spans.__getitem__))

    def finish(self) -> dict[str, list[Sums]]:
        for key in list(self._waiting):
            self._add_up(key)
        return self._done

    def _add_up(self, key: str) -> None:
        del self._requests[key], self._spans[key]
        self._done[key].append(add_up(join(self._waiting.pop(key)), self._intake))


def _readings(tables: Mapping[str, list[Sums]], triage: Triage, trace_sizes: Integers) -> list[Reading]:
    root, rules = triage.root, triage.intake.rules
    too_large = trace_sizes[trace_sizes > rules.limits.spans_per_trace]
    triage.lost.update(trace_too_large=len(too_large), spans=int(too_large.sum()))
    requests = {key: sum(len(block.start) for block in blocks) for key, blocks in tables.items()}
    keys = sorted(tables, key=lambda key: (-requests[key], key))
    first, *others = [Material(root, rules, _in_order(tables[key]), triage.counts[key]) for key in keys] or [
        Material(root, rules)
    ]
    first.counts.update(triage.lost)
    first.counts.update(full_vocabulary=triage.intake.lost_values(), cut_id=triage.intake.cut_ids(triage.rootless))
    first.clues.update(triage.clues)
    for key, material in zip(keys[1:], others, strict=True):
        if orphans := triage.clues.orphans[key]:
            material.clues.orphans[key] = orphans
        for block, _ in material.parts:
            first.clues.other_roots.update(block.roots)
    return [assemble(material) for material in (first, *others)]


def _in_order(blocks: list[Sums]) -> list[Part]:
    """Rows go by start, then by id, so that the order of the input does not matter."""
    ids = [trace_id for block in blocks for trace_id in block.trace_ids]
    starts = np.concatenate([block.start for block in blocks])
    by_id = np.array(sorted(range(len(ids)), key=ids.__getitem__))
    order = by_id[np.argsort(starts[by_id], kind="stable")]
    rows = np.empty(len(ids), dtype=np.int32)
    rows[order] = np.arange(len(ids))
    return list(map(Part, blocks, np.split(rows, np.cumsum([len(block.start) for block in blocks])[:-1])))
