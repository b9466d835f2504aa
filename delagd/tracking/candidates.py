"""Patterns as the sets of one window's violations that they match, and how such sets compare."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import log1p

import numpy as np

from delagd.analysis.samples import median
from delagd.analysis.scores import share
from delagd.model.predicates import matching_rows
from delagd.model.results import Pattern
from delagd.model.table import Mask, RequestTable
from delagd.tracking.impact import FEWEST_HEALTHY
from delagd.tracking.states import Usual

_GROWTH = 1.3
_UNKNOWN = Usual(0, 0, 0, 0)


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
    id: str | None = None
    open: bool = False
    usual: Usual = _UNKNOWN
    selective: bool = True
    """False when drift has made it match most healthy requests too, so that it would agree with anything."""
    at_work: bool = False
    """Open, and still matching about as many violations as it used to, or more."""
    steady: bool = False
    """At work, and neither its impact nor its precision has moved."""
    grown: bool = False
    """It matches clearly more violations than in its last window."""


class Violations:
    """Sizes are weighted, so those of a sample estimate the whole traffic."""

    def __init__(self, table: RequestTable, slo_ms: float) -> None:
        self._table = table
        self._violating = table.latency > slo_ms
        self._weights = (np.ones(len(table)) if table.weights is None else table.weights)[self._violating]
        self.requests = table.count()
        self.size = float(self._weights.sum())
        self.outage = int(np.count_nonzero(~self._violating)) < FEWEST_HEALTHY

    def found(self, pattern: Pattern) -> Candidate:
        return self._match(pattern)[0]

    def stored(self, tracked: Tracked) -> Candidate:
        old, healthy = self._match(tracked.pattern)
        impact = share(old.size, self.requests)
        old.id, old.open, old.usual = tracked.id, tracked.open, tracked.usual
        old.selective = self.outage or healthy < (self.requests - self.size) / 2
        old.at_work = old.open and old.selective and old.usual.reached_by(impact)
        old.steady = old.at_work and old.usual.holds(impact, old.precision, len(self._table))
        old.grown = impact > _GROWTH * tracked.pattern.impact
        return old

    def count(self, hits: Mask) -> float:
        return float(self._weights @ hits)

    def union(self, candidates: Sequence[Candidate]) -> Mask:
        return reduce(np.logical_or, (each.hits for each in candidates), np.zeros(len(self._weights), dtype=bool))

    def within(self, candidate: Candidate, hits: Mask) -> float:
        """The share of its violations that are among those."""
        return share(self.count(candidate.hits & hits), candidate.size)

    def overlap(self, one: Candidate, other: Candidate) -> float:
        """How much of the smaller lies in the larger."""
        return max(self.within(one, other.hits), self.within(other, one.hits))

    def likeness(self, one: Candidate, other: Candidate, among: Mask | bool = True) -> float:
        """The Jaccard index of their violations."""
        return share(self.count(one.hits & other.hits & among), self.count((one.hits | other.hits) & among))

    def drift(self, old: Candidate, new: Candidate) -> float:
        """How far the times that the stored pattern was shown with are from those in the found one's violations."""
        comparisons = old.pattern.explanation.comparisons if old.pattern.explanation else ()
        now = (median(self._table.column(each.rpc, each.measure)[self._violating][new.hits]) for each in comparisons)
        return sum(
            abs(log1p(then.matched_median) - log1p(value or 0.0)) for then, value in zip(comparisons, now, strict=True)
        )

    def _match(self, pattern: Pattern) -> tuple[Candidate, float]:
        """With the number of healthy requests that it matches."""
        rows = matching_rows(pattern.predicates, self._table)
        hits, matched = rows[self._violating], self._table.count(rows)
        size = self.count(hits)
        return Candidate(pattern, hits, size, share(size, matched)), matched - size
