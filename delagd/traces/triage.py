"""Finds the requests in whole traces, and keeps count of what makes none."""

from collections import Counter
from collections.abc import Container, Iterator

import numpy as np

from delagd.config.spans import RootSelector, TailSampling
from delagd.model.table import Mask
from delagd.model.window import Window
from delagd.traces.arrays import Spans, distinct, run_starts, stable_order
from delagd.traces.batch import FAILED, ZIPKIN, Integers, number
from delagd.traces.intake import Intake
from delagd.traces.linking import link
from delagd.traces.naming import CALLING_KINDS, UNKNOWN, rpc_name
from delagd.traces.reasons import Notes
from delagd.traces.roots import Matcher, starts_in, trace_key, weighed
from delagd.traces.sites import Rpc
from delagd.traces.trees import Forest, Trees, cut_out, grow
from delagd.traces.warnings import Clues

SpanKey = tuple[str, int]
"""A `trace_key` and a span's id."""


class Triage:
    def __init__(
        self, intake: Intake, root: RootSelector | None, window: Window | None, among: Container[SpanKey] | None = None
    ) -> None:
        """`among` holds the root spans of the requests, where a store has already chosen them by name."""
        self.intake, self.root, self.matcher = intake, root, Matcher(root, intake.rules)
        self._rules, self._window, self._among = intake.rules, window, among
        self.counts: dict[str, Counter[str]] = {}
        """By table: under its root RPC, or under the empty name where a selector makes one table of all."""
        self.lost: Counter[str] = Counter()
        """The counts that belong to no table."""
        self.clues = Clues()
        self.rootless: list[int] = []
        """The spellings of the ids of the traces without a root."""

    def requests(self, spans: Spans) -> Iterator[tuple[str, Trees]]:
        """Takes whole traces, one after another, and gives their requests by table."""
        spans["trace"] = np.cumsum(run_starts(spans["trace"])) - 1
        notes = Notes(int(spans["trace"][-1]) + 1)
        notes.add("spans", spans["trace"])
        spans, parent = link(spans, notes)
        if self._rules.tail_sampling is not None:
            _weigh(spans, self._rules.tail_sampling)
        if self.root is not None and self.root.anywhere:
            return self._anywhere(spans, parent, notes)
        return self._at_roots(spans, grow(spans, parent, notes, orphan_roots=self._rules.orphan_roots), notes)

    def _at_roots(self, spans: Spans, forest: Forest, notes: Notes) -> Iterator[tuple[str, Trees]]:
        trace, firsts = spans["trace"], np.flatnonzero(run_starts(spans["trace"]))
        tops = spans.take(forest.top)
        name, names, named = self._name(tops)
        named |= self._among is not None
        start = np.where(forest.rooted, tops["start"], np.fmin.reduceat(spans["start"], firsts))
        in_window = starts_in(self._window, start)
        # A trace that has lost its root, or its time, might have been one of those asked for.
        asked = ~forest.rooted | (named & self._wanted(tops, spans, firsts))
        asked &= in_window | np.isnan(start)
        too_deep = trace[forest.attached & (forest.depth >= self._rules.limits.depth)]
        notes.add("trace_without_root", np.flatnonzero(asked & ~forest.rooted))
        usable = self._sound(asked & forest.rooted, tops, too_deep, notes)
        self.lost += notes.total(np.flatnonzero(asked & ~usable))

        self.rootless += spans["spelling"][firsts[asked & ~forest.rooted]].tolist()
        offered = asked & named & ~forest.rooted & (forest.top >= 0)
        self.clues.orphans.update(names[place].name for place in name[offered].tolist())
        if (unasked := forest.rooted & ~named & in_window).any():
            self.clues.other_roots.update(names[place] for place in name[unasked].tolist())
            if self.root is not None and self.root.operation is not None:
                self.lost["inner_match"] += int(self._name(spans, inner=True)[2][unasked[trace]].sum())

        table = name if self.root is None else np.zeros_like(name)
        sizes, whole = np.bincount(table[usable]), Trees(spans, forest.parent, forest.depth)
        for place in stable_order(sizes.max(initial=0) - sizes)[: np.count_nonzero(sizes)].tolist():
            key, chosen = names[place].name if self.root is None else "", usable & (table == place)
            if key in self.counts or len(self.counts) < self._rules.limits.roots:
                self.counts.setdefault(key, Counter()).update(notes.total(np.flatnonzero(chosen)))
                usable &= ~chosen
                yield key, whole.only(forest.attached & chosen[trace])
        self.lost.update(notes.total(np.flatnonzero(usable)), trace_of_rare_root=int(usable.sum()))
        self.clues.rare_roots.update(names[place] for place in name[usable].tolist())

    def _anywhere(self, spans: Spans, parent: Integers, notes: Notes) -> Iterator[tuple[str, Trees]]:
        """A trace needs no root here, so what is amiss with its top is not counted."""
        name, names, named = self._name(spans, inner=True)
        named &= self.matcher.may_begin(spans["kind"], spans["parent_id"] == 0)
        if not named.any():
            entries = (parent < 0) | (spans["service"] != spans["service"][np.maximum(parent, 0)])
            entries &= starts_in(self._window, spans["start"])
            self.clues.other_roots.update(names[place] for place in name[entries].tolist())
            return
        trees = cut_out(spans, grow(spans, parent, Notes(notes.traces), orphan_roots=True).parent, named)
        if not len(trees.spans):
            return
        row, tops = trees.rows(), trees.spans[trees.parent < 0]
        asked = self._wanted(tops, trees.spans, np.flatnonzero(run_starts(row)))
        asked &= starts_in(self._window, tops["start"]) | np.isnan(tops["start"])
        faults = Notes(len(tops))
        usable = self._sound(asked, tops, row[trees.depth >= self._rules.limits.depth], faults)
        traces = np.unique(spans["trace"][tops["trace"][asked]])
        self.lost += faults.total(np.arange(len(tops))) + notes.total(traces)
        if usable.any():
            self.counts.setdefault("", Counter())
            yield "", trees.only(usable[row])

    def _wanted(self, tops: Spans, spans: Spans, firsts: Integers) -> Mask:
        """By request: whether its tags are those asked for, and it is among the sample."""
        matcher = self.matcher
        wanted: Mask = tops["tags"] & matcher.own_tags == matcher.own_tags
        if matcher.span_tags:
            wanted &= np.bitwise_or.reduceat(spans["tags"], firsts) & matcher.span_tags == matcher.span_tags
        if self._among is not None:
            ids = self.intake.spellings.texts
            keys = ((trace_key(ids[code], self._rules), id_) for code, id_ in tops[["spelling", "span_id"]].tolist())
            wanted &= np.array([key in self._among for key in keys])
        return wanted

    def _sound(self, asked: Mask, tops: Spans, too_deep: Integers, notes: Notes) -> Mask:
        """Which of the requests make a row."""
        usable = asked.copy()
        for reason, faulty in (
            ("trace_without_latency", np.isnan(tops["duration"])),
            ("trace_without_start", np.isnan(tops["start"]) & (self._window is not None)),
            ("trace_too_deep", np.bincount(too_deep, minlength=len(tops)) > 0),
        ):
            notes.add(reason, np.flatnonzero(usable & faulty))
            usable &= ~faulty
        return usable

    def _name(self, spans: Spans, *, inner: bool = False) -> tuple[Integers, list[Rpc], Mask]:
        """Each span's place among the RPCs, those, and whether its name is the one asked for."""
        calling, lowered = np.isin(spans["kind"], CALLING_KINDS), spans["flags"] & ZIPKIN > 0
        top = spans["parent_id"] == 0 if inner else np.ones(len(spans), dtype=bool)
        numbers, combinations = distinct(spans["service"], spans["operation"], calling, lowered, top)
        services, operations = self.intake.services.texts, self.intake.operations.texts
        described = [
            (services[s], operations[o], calls > 0, low > 0, first > 0) for s, o, calls, low, first in combinations
        ]
        places, names = number([Rpc(rpc_name(s, o, calls), s or UNKNOWN) for s, o, calls, *_ in described])
        named = np.array([self.matcher.named(s, o, calls, low, top=first) for s, o, calls, low, first in described])
        return places[numbers].astype(np.int64), names, named[numbers]


def _weigh(spans: Spans, policy: TailSampling) -> None:
    """In place. The sampler judged whole traces, so a quick request in a slow or failed trace was kept for sure."""
    trace, start, firsts = spans["trace"], spans["start"], np.flatnonzero(run_starts(spans["trace"]))
    extent = np.fmax.reduceat(start + spans["duration"], firsts) - np.fmin.reduceat(start, firsts)
    failed = np.logical_or.reduceat(spans["flags"] & FAILED > 0, firsts)
    spans["weight"] = weighed(spans["weight"], np.fmax(extent[trace], spans["duration"]), failed[trace], policy)
