"""Tells which stored pattern, if any, each pattern of a new window is.

Two patterns are the same cause when they match the same violations in this window, however they are worded. A stored
wording stays for as long as it does as well as the search's, so that descriptions and trends hold still.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from delagd.analysis.scores import share
from delagd.history.evidence import FEWEST_HEALTHY
from delagd.history.resemblance import distance, is_far_slower, subjects, tags
from delagd.history.states import Usual
from delagd.model.predicates import Predicate, matching_rows
from delagd.model.results import Pattern
from delagd.model.table import Mask, RequestTable

_SOME, _HALF, _MOST, _NEARLY_ALL = 0.25, 0.5, 0.75, 0.9
_OPEN_ADVANTAGE, _SIZE_ADVANTAGE = 0.15, 0.25
"""Of stored patterns about equally like a found one, an open one is preferred, and more so one that had its size."""
_GROWTH = 1.3
_UNKNOWN = Usual(0, 0, 0, 0)
_SHARED = 0.4
_SHARP = 0.98
"""A precision that cuts of a tail seldom reach."""


@dataclass(frozen=True)
class Tracked:
    """A stored pattern, as it stood before the window."""

    id: str
    pattern: Pattern
    open: bool
    usual: Usual


@dataclass(frozen=True)
class Cause:
    id: str | None
    """None for one never seen before."""
    predicates: tuple[Predicate, ...]


def identify(table: RequestTable, slo_ms: float, found: Sequence[Pattern], stored: Sequence[Tracked]) -> list[Cause]:
    """The causes in this window. There may be more than were found, or fewer: the search can merge and split them."""
    matching = _Matching(table, slo_ms, found, stored)
    matching.set_aside_other_cuts()
    matching.undo_merges()
    matching.settle_splits()
    matching.pair_by_requests()
    matching.pair_by_unclaimed_requests()
    matching.pair_by_wording()
    matching.recognise_in_outage()
    matching.credit_other_cuts()
    return matching.causes + [Cause(None, each.pattern.predicates) for each in matching.found]


@dataclass(eq=False)
class _Candidate:
    pattern: Pattern
    hits: Mask
    """Which of the window's violations it matches."""
    size: float
    precision: float
    id: str | None = None
    open: bool = False
    usual: Usual = _UNKNOWN
    at_work: bool = False
    """Stored, open, and still matching about as many violations as it used to."""
    steady: bool = False
    """At work, and neither its impact nor its precision has moved."""
    selective: bool = True
    """False when drift has made it match most healthy requests too, so that it would agree with anything."""


class _Matching:
    """Each step moves the patterns that it settles out of `found` and `stored`, and into `causes`."""

    def __init__(self, table: RequestTable, slo_ms: float, found: Sequence[Pattern], stored: Sequence[Tracked]) -> None:
        self._table = table
        self._violating = table.latency > slo_ms
        self._weights = (np.ones(len(table)) if table.weights is None else table.weights)[self._violating]
        self._outage = int(np.count_nonzero(~self._violating)) < FEWEST_HEALTHY
        self.found = [self._candidate(pattern) for pattern in found]
        self._all_found = tuple(self.found)
        self.stored = [self._candidate(tracked.pattern, tracked) for tracked in stored]
        self.causes: list[Cause] = []
        self._other_cuts: list[_Candidate] = []

    def set_aside_other_cuts(self) -> None:
        """A tail with no sharp cause can be cut in many ways, and the search takes another in each window.

        While the stored patterns are steady, a found one that cuts across their violations is no news.
        """
        self._other_cuts = [new for new in self.found if self._is_other_cut(new)]
        self.found = [new for new in self.found if new not in self._other_cuts]

    def credit_other_cuts(self) -> None:
        """The search has found these stored patterns again, in other words."""
        for old in tuple(self.stored):
            if old.steady and any(self._overlap(old, cut) >= _SOME for cut in self._other_cuts):
                self._settle(old, old)

    def undo_merges(self) -> None:
        """One found pattern that is just several open ones together leaves them as they are."""
        for whole in tuple(self.found):
            inside = [old for old in self.stored if old.at_work and self._within(old, whole.hits) >= _MOST]
            parts: list[_Candidate] = []
            for old in sorted(inside, key=lambda old: -old.size):
                if self._within(old, self._union(parts)) < _HALF:
                    parts.append(old)
            if len(parts) > 1 and self._within(whole, self._union(parts)) >= _MOST:
                self.found.remove(whole)
                for old in parts:
                    self._settle(old, old)

    def settle_splits(self) -> None:
        """Several found patterns within an open one are its fragments, unless a second cause has joined it."""
        for old, parts in self._homes().items():
            if len(parts) < 2:
                continue
            if self._has_grown(old) or len({is_far_slower(part.pattern, old.pattern) for part in parts}) > 1:
                heir = min(parts, key=lambda part: distance(old.pattern, part.pattern))
                self._settle(old, heir, heir)
            elif len({part.pattern.culprits[:1] for part in parts}) == 1:
                self._settle(old, old, *parts)

    def pair_by_requests(self) -> None:
        pairs = [(self._likeness(old, new), old, new) for old in self.stored if old.selective for new in self.found]
        for likeness, old, new in sorted(pairs, key=lambda pair: -pair[0] - _advantage(*pair[1:])):
            if old in self.stored and new in self.found:
                if old.open and self._does_as_well(old, new):
                    self._settle(old, old, new)
                elif likeness >= _HALF:
                    self._settle(old, new, new)

    def pair_by_unclaimed_requests(self) -> None:
        """Two wordings of a weak cause can differ mostly in which of the other causes' violations they take in."""
        for new in tuple(self.found):
            free = ~self._union([other for other in self._all_found if other is not new])
            alike = {old: self._likeness(old, new, free) for old in self.stored if old.at_work}
            if alike and max(alike.values()) >= _HALF:
                old = max(alike, key=alike.__getitem__)
                self._settle(old, old, new)

    def pair_by_wording(self) -> None:
        """A cause can drift clear of its old bounds. One that is still at work elsewhere is another cause."""
        for new in tuple(self.found):
            alike = [old for old in self.stored if self._is_same_subject(old, new)]
            if alike:
                self._settle(min(alike, key=lambda old: (not old.open, distance(old.pattern, new.pattern))), new, new)

    def recognise_in_outage(self) -> None:
        """With nothing but violations the search is blind, but a stored pattern that matches most of them is back."""
        if not self._outage or self._all_found:
            return
        wide = [old for old in self.stored if old.size > _HALF * self._table.count()]
        if wide:
            best = max(wide, key=lambda old: (old.open, old.size))
            self._settle(best, best)

    def _candidate(self, pattern: Pattern, tracked: Tracked | None = None) -> _Candidate:
        rows = matching_rows(pattern.predicates, self._table)
        hits, matched = rows[self._violating], self._table.count(rows)
        size = self._count(hits)
        impact, precision = share(size, self._table.count()), share(size, matched)
        if tracked is None:
            return _Candidate(pattern, hits, size, precision)
        selective = self._outage or matched - size < _HALF * self._table.count(~self._violating)
        at_work = tracked.open and selective and tracked.usual.reached_by(impact)
        steady = at_work and tracked.usual.holds(impact, precision, len(self._table))
        return _Candidate(
            pattern, hits, size, precision, tracked.id, tracked.open, tracked.usual, at_work, steady, selective
        )

    def _settle(self, old: _Candidate, wording: _Candidate, *found: _Candidate) -> None:
        self.causes.append(Cause(old.id, wording.pattern.predicates))
        self.stored.remove(old)
        self.found = [new for new in self.found if new not in found]

    def _homes(self) -> dict[_Candidate, list[_Candidate]]:
        homes: dict[_Candidate, list[_Candidate]] = {}
        for new in self.found:
            around = [
                old
                for old in self.stored
                if old.at_work and self._within(new, old.hits) >= (_HALF if self._has_grown(old) else _MOST)
            ]
            if around:
                homes.setdefault(min(around, key=lambda old: old.size), []).append(new)
        return homes

    def _has_grown(self, old: _Candidate) -> bool:
        return old.size > _GROWTH * old.pattern.impact * self._table.count()

    def _is_same_subject(self, old: _Candidate, new: _Candidate) -> bool:
        nested = self._overlap(old, new) >= _HALF
        lives_on = self._within(old, new.hits) < _HALF and is_far_slower(new.pattern, old.pattern)
        if old.at_work and (lives_on or not nested):
            return False
        # A cause may spread from one version or pod to the others, or retreat to one.
        same_tags = tags(old.pattern) == tags(new.pattern)
        return (same_tags or (old.open and nested)) and not subjects(old.pattern).isdisjoint(subjects(new.pattern))

    def _is_other_cut(self, new: _Candidate) -> bool:
        around = [old for old in self.stored if old.steady and not is_far_slower(new.pattern, old.pattern)]
        covered, requests = self._union(around), self._table.count()
        # A cause of its own would strike their requests too, by chance.
        chance = self._count(covered) / requests
        if self._within(new, covered) - chance <= _SHARED * (1 - chance):
            return False
        more_violations = self._weights.sum() - requests * max(old.usual.violating for old in around)
        if new.precision >= _SHARP and more_violations > _HALF * self._count(new.hits & ~covered):
            return False
        return not any(self._refines(new, old) for old in around)

    def _refines(self, new: _Candidate, old: _Candidate) -> bool:
        """It is the same pattern, a wider one that leaves the others alone, or one of the parts that make it up."""
        if self._within(old, new.hits) >= _NEARLY_ALL:
            others = self._union([other for other in self.stored if other.steady]) & ~old.hits
            return self._within(new, others) < _SOME
        parts = [part for part in self.found if self._within(part, old.hits) >= _NEARLY_ALL]
        return self._likeness(old, new) >= _MOST or (
            new in parts and self._within(old, self._union(parts)) >= _NEARLY_ALL
        )

    def _does_as_well(self, old: _Candidate, new: _Candidate) -> bool:
        """It covers the found pattern, as precisely, and does not reach into the others."""
        foreign = self._union([other for other in self._all_found if other is not new]) & ~new.hits
        return (
            self._within(new, old.hits) >= _NEARLY_ALL
            and old.precision >= _NEARLY_ALL * new.precision
            and self._within(old, ~foreign) >= _NEARLY_ALL
        )

    def _likeness(self, one: _Candidate, other: _Candidate, among: Mask | bool = True) -> float:
        """The Jaccard index of their violations."""
        return share(self._count(one.hits & other.hits & among), self._count((one.hits | other.hits) & among))

    def _overlap(self, one: _Candidate, other: _Candidate) -> float:
        """How much of the smaller lies in the larger."""
        return max(self._within(one, other.hits), self._within(other, one.hits))

    def _within(self, candidate: _Candidate, hits: Mask) -> float:
        return share(self._count(candidate.hits & hits), candidate.size)

    def _union(self, candidates: Sequence[_Candidate]) -> Mask:
        return reduce(np.logical_or, (each.hits for each in candidates), np.zeros(len(self._weights), dtype=bool))

    def _count(self, hits: Mask) -> float:
        return float(self._weights @ hits)


def _advantage(old: _Candidate, new: _Candidate) -> float:
    low, high = sorted((old.usual.impact, new.pattern.impact))
    return _OPEN_ADVANTAGE * old.open + _SIZE_ADVANTAGE * share(low, high)
