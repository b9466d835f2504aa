"""Tells which stored pattern, if any, each pattern of a new window is.

Two patterns are the same cause when they match the same violations in this window, however they are worded. A stored
wording stays until the search has a better one, so that descriptions and trends hold still.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from delagd.analysis.scores import share
from delagd.model.predicates import Predicate
from delagd.model.results import Pattern
from delagd.model.table import RequestTable
from delagd.tracking.candidates import Candidate, Tracked, Violations
from delagd.tracking.resemblance import distance, is_far_slower, subjects, tags

_SOME, _HALF, _MOST, _NEARLY_ALL = 0.25, 0.5, 0.75, 0.9
_OPEN_ADVANTAGE, _SIZE_ADVANTAGE = 0.15, 0.25
"""Of stored patterns about equally like a found one, an open one is preferred, and more so one that had its size."""
_SHARED = 0.4
"""Another cut of the same tail shares this much more of its violations than chance would have it."""
_SHARP = 0.98
"""A precision that cuts of a tail seldom reach."""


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


class _Matching:
    """Each step moves the patterns that it settles out of `found` and `stored`, and into `causes`."""

    def __init__(self, table: RequestTable, slo_ms: float, found: Sequence[Pattern], stored: Sequence[Tracked]) -> None:
        self._sets = Violations(table, slo_ms)
        self.found = [self._sets.found(pattern) for pattern in found]
        self._all_found = tuple(self.found)
        self.stored = [self._sets.stored(tracked) for tracked in stored]
        self.causes: list[Cause] = []
        self._other_cuts: list[Candidate] = []

    def set_aside_other_cuts(self) -> None:
        """A tail with no sharp cause can be cut in many ways, and the search takes another in each window.

        While the stored patterns are steady, a found one that cuts across their violations is no news.
        """
        self._other_cuts = [new for new in self.found if self._is_other_cut(new)]
        self.found = [new for new in self.found if new not in self._other_cuts]

    def credit_other_cuts(self) -> None:
        """The search has found these stored patterns again, in other words."""
        for old in tuple(self.stored):
            if old.steady and any(self._sets.overlap(old, cut) >= _SOME for cut in self._other_cuts):
                self._settle(old, old)

    def undo_merges(self) -> None:
        """One found pattern that is just several open ones together leaves them as they are."""
        for whole in tuple(self.found):
            inside = [old for old in self.stored if old.at_work and self._sets.within(old, whole.hits) >= _MOST]
            parts: list[Candidate] = []
            for old in sorted(inside, key=lambda old: -old.size):
                if self._sets.within(old, self._sets.union(parts)) < _HALF:
                    parts.append(old)
            if len(parts) > 1 and self._sets.within(whole, self._sets.union(parts)) >= _MOST:
                self.found.remove(whole)
                for old in parts:
                    self._settle(old, old)

    def settle_splits(self) -> None:
        """Several found patterns within an open one are its fragments, unless a second cause has joined it."""
        for old, parts in self._homes().items():
            if len(parts) < 2:
                continue
            if old.grown or len({is_far_slower(part.pattern, old.pattern) for part in parts}) > 1:
                heir = min(parts, key=lambda part: distance(old.pattern, part.pattern, self._sets.drift(old, part)))
                self._settle(old, heir, heir)
            elif len({part.pattern.culprits[:1] for part in parts}) == 1:
                self._settle(old, old, *parts)

    def pair_by_requests(self) -> None:
        pairs = [
            (self._sets.likeness(old, new), old, new) for old in self.stored if old.selective for new in self.found
        ]
        for likeness, old, new in sorted(pairs, key=lambda pair: -pair[0] - _advantage(*pair[1:])):
            if old in self.stored and new in self.found:
                if old.open and self._does_as_well(old, new) and not self._stands_out(new, old):
                    self._settle(old, old, new)
                elif likeness >= _HALF:
                    self._settle(old, self._better_wording(old, new), new)

    def pair_by_unclaimed_requests(self) -> None:
        """Two wordings of a weak cause can differ mostly in which of the other causes' violations they take in."""
        for new in tuple(self.found):
            free = ~self._sets.union([other for other in self._all_found if other is not new])
            alike = {old: self._sets.likeness(old, new, free) for old in self.stored if old.at_work}
            if alike and max(alike.values()) >= _HALF:
                old = max(alike, key=alike.__getitem__)
                self._settle(old, old, new)

    def pair_by_wording(self) -> None:
        """A cause can drift clear of its old bounds. One that is still at work elsewhere is another cause."""
        for new in tuple(self.found):
            alike = [old for old in self.stored if self._is_same_subject(old, new)]
            if alike:
                old = min(alike, key=lambda old: (not old.open, distance(old.pattern, new.pattern)))
                self._settle(old, self._better_wording(old, new), new)

    def recognise_in_outage(self) -> None:
        """With nothing but violations the search is blind, but a stored pattern that matches most of them is back."""
        if not self._sets.outage or self._all_found:
            return
        wide = [old for old in self.stored if old.size > _HALF * self._sets.requests]
        if wide:
            best = max(wide, key=lambda old: (old.open, old.size))
            self._settle(best, best)

    def _settle(self, old: Candidate, wording: Candidate, *found: Candidate) -> None:
        self.causes.append(Cause(old.id, wording.pattern.predicates))
        self.stored.remove(old)
        self.found = [new for new in self.found if new not in found]

    def _homes(self) -> dict[Candidate, list[Candidate]]:
        homes: dict[Candidate, list[Candidate]] = {}
        for new in self.found:
            around = [
                old
                for old in self.stored
                if old.at_work and self._sets.within(new, old.hits) >= (_HALF if old.grown else _MOST)
            ]
            if around:
                homes.setdefault(min(around, key=lambda old: old.size), []).append(new)
        return homes

    def _is_same_subject(self, old: Candidate, new: Candidate) -> bool:
        nested = self._sets.overlap(old, new) >= _HALF
        if self._stands_out(new, old) or (old.at_work and not nested):
            return False
        # A cause may spread from one version or pod to the others, or retreat to one.
        same_tags = tags(old.pattern) == tags(new.pattern)
        return (same_tags or (old.open and nested)) and not subjects(old.pattern).isdisjoint(subjects(new.pattern))

    def _stands_out(self, new: Candidate, old: Candidate) -> bool:
        """It is far slower than the stored pattern, most of whose violations go on outside it."""
        return old.at_work and self._sets.within(old, new.hits) < _HALF and is_far_slower(new.pattern, old.pattern)

    def _is_other_cut(self, new: Candidate) -> bool:
        around = [old for old in self.stored if old.steady and not is_far_slower(new.pattern, old.pattern)]
        covered = self._sets.union(around)
        # A cause of its own would strike their requests too, by chance.
        chance = self._sets.count(covered) / self._sets.requests
        if self._sets.within(new, covered) - chance <= _SHARED * (1 - chance):
            return False
        if new.precision >= _SHARP and self._brings_violations(new, around):
            return False
        return not any(self._refines(new, old) for old in around)

    def _brings_violations(self, new: Candidate, known: Sequence[Candidate]) -> bool:
        """The class has more violations than it used to, by much of what it matches beyond the known patterns."""
        more = self._sets.size - self._sets.requests * max(old.usual.violating for old in known)
        return more > _HALF * self._sets.count(new.hits & ~self._sets.union(known))

    def _better_wording(self, old: Candidate, new: Candidate) -> Candidate:
        """A steady wording is not given up for one that is merely different."""
        if not old.steady or (new.precision >= _NEARLY_ALL * old.precision and self._refines(new, old)):
            return new
        return new if self._sets.within(old, new.hits) >= _MOST and self._brings_violations(new, [old]) else old

    def _refines(self, new: Candidate, old: Candidate) -> bool:
        """It is the same pattern, a wider one that leaves the others alone, or one of the parts that make it up."""
        if self._sets.within(old, new.hits) >= _NEARLY_ALL:
            others = self._sets.union([other for other in self.stored if other.steady]) & ~old.hits
            return self._sets.within(new, others) < _SOME
        parts = [part for part in self.found if self._sets.within(part, old.hits) >= _NEARLY_ALL]
        return self._sets.likeness(old, new) >= _MOST or (
            new in parts and self._sets.within(old, self._sets.union(parts)) >= _NEARLY_ALL
        )

    def _does_as_well(self, old: Candidate, new: Candidate) -> bool:
        """It covers the found pattern, as precisely, and does not reach into the others."""
        foreign = self._sets.union([other for other in self._all_found if other is not new]) & ~new.hits
        return (
            self._sets.within(new, old.hits) >= _NEARLY_ALL
            and old.precision >= _NEARLY_ALL * new.precision
            and self._sets.within(old, ~foreign) >= _NEARLY_ALL
        )


def _advantage(old: Candidate, new: Candidate) -> float:
    low, high = sorted((old.usual.impact, new.pattern.impact))
    return _OPEN_ADVANTAGE * old.open + _SIZE_ADVANTAGE * share(low, high)
