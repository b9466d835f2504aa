"""Patterns as the sets of one window's violations that they match, and how such sets compare."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from math import prod

import numpy as np

from delagd.analysis.samples import median
from delagd.analysis.scores import share
from delagd.model.predicates import matching_rows
from delagd.model.results import Pattern
from delagd.model.table import Mask, RequestTable
from delagd.tracking.impact import FEWEST_HEALTHY
from delagd.tracking.states import Usual


@dataclass(frozen=True)
class Tracked:
    """A stored pattern, as it stood before the window."""

    id: str
    pattern: Pattern
    open: bool
    usual: Usual


@dataclass(eq=False)
class Candidate:
    """A pattern that was just found or, with an id, a stored one."""

    pattern: Pattern
    hits: Mask
    """Which of the window's violations it matches."""
    size: float
    precision: float
    impact: float
    """For a stored one, what it usually is."""
    id: str | None = None
    open: bool = False
    at_work: bool = False
    """Open, and still matching about as many violations as it used to, or more."""
    steady: bool = False
    """At work, and neither its impact nor its precision has moved."""

    @property
    def delay_ms(self) -> float:
        return self.pattern.explanation.added_latency_ms if self.pattern.explanation else 0.0

    @property
    def levels(self) -> dict[tuple[str, str], float]:
        """Its requests' median in each bounded column. Unlike the delay, it does not depend on a baseline."""
        comparisons = self.pattern.explanation.comparisons if self.pattern.explanation else ()
        return {(each.rpc, each.measure): each.matched_median for each in comparisons}

    @property
    def natural(self) -> bool:
        return self.pattern.explanation is not None and self.pattern.explanation.natural


def ratio(one: float, other: float) -> float:
    """The smaller as a share of the larger."""
    return min(one, other) / max(one, other) if max(one, other) > 0 else 1.0


class Violations:
    """Sizes are weighted, so those of a sample estimate the whole traffic."""

    def __init__(self, table: RequestTable, slo_ms: float) -> None:
        self._table = table
        self._violating = table.latency > slo_ms
        self._weights = (np.ones(len(table)) if table.weights is None else table.weights)[self._violating]
        self.requests = table.count()
        self._healthy = self.requests - float(self._weights.sum())
        self._outage = int(np.count_nonzero(~self._violating)) < FEWEST_HEALTHY

    def found(self, pattern: Pattern) -> Candidate:
        return self._match(pattern)[0]

    def stored(self, tracked: Tracked) -> Candidate:
        old, healthy = self._match(tracked.pattern)
        if not self._outage and 2 * healthy >= self._healthy:
            # Drift has made it match most healthy requests too, so it would agree with anything.
            old.hits, old.size = np.zeros_like(old.hits), 0.0
        impact = share(old.size, self.requests)
        old.id, old.open, old.impact = tracked.id, tracked.open, tracked.usual.impact
        old.at_work = old.open and tracked.usual.reached_by(impact)
        old.steady = old.at_work and tracked.usual.holds(impact, old.precision, len(self._table))
        return old

    def count(self, hits: Mask) -> float:
        return float(self._weights @ hits)

    def f1(self, candidate: Candidate) -> float:
        return share(2 * candidate.size, share(candidate.size, candidate.precision) + self.requests - self._healthy)

    def union(self, candidates: Iterable[Candidate]) -> Mask:
        return reduce(np.logical_or, (each.hits for each in candidates), np.zeros(len(self._weights), dtype=bool))

    def within(self, candidate: Candidate, hits: Mask) -> float:
        """The share of its violations that are among those."""
        return share(self.count(candidate.hits & hits), candidate.size)

    def overlap(self, one: Candidate, other: Candidate) -> float:
        """How much of the smaller lies in the larger."""
        return max(self.within(one, other.hits), self.within(other, one.hits))

    def likeness(self, one: Candidate, other: Candidate) -> float:
        """The Jaccard index of their violations."""
        return share(self.count(one.hits & other.hits), self.count(one.hits | other.hits))

    def sameness_of_times(self, old: Candidate, new: Candidate) -> float:
        """1 if the found one's violations have the very times that the stored one was shown with."""
        shown = old.pattern.explanation.comparisons if old.pattern.explanation else ()
        now = (median(self._table.column(each.rpc, each.measure)[self._violating][new.hits]) for each in shown)
        return prod(ratio(then.matched_median, value or 0.0) for then, value in zip(shown, now, strict=True))

    def _match(self, pattern: Pattern) -> tuple[Candidate, float]:
        """With the number of healthy requests that it matches."""
        rows = matching_rows(pattern.predicates, self._table)
        hits, matched = rows[self._violating], self._table.count(rows)
        size = self.count(hits)
        return Candidate(pattern, hits, size, share(size, matched), share(size, self.requests)), matched - size
