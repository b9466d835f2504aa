"""Gives each cause its shortest and clearest description."""

from collections.abc import Sequence

from gmpy2 import popcount

from delagd.detection.bitsets import Bits
from delagd.detection.default.checks import Checks, Limit, Rule, tightest
from delagd.detection.default.evidence import LEAST_ROWS, evidence
from delagd.detection.default.landscape import Landscape
from delagd.detection.default.splits import Splitter

_TYPICAL = 0.8
"""A symptom that this share of a cause's requests show may describe it."""
_CANDIDATES = 3


class Wording:
    def __init__(self, checks: Checks, landscape: Landscape, splitter: Splitter, limit_price: float) -> None:
        self._checks = checks
        self._landscape = landscape
        self._splitter = splitter
        self._limit_price = limit_price

    def reword(self, rule: Rule) -> Rule:
        """Adds the cause's other symptoms, then drops every limit that it can do without, the least clear first."""
        checks = self._checks
        rows = checks.rows(rule)
        symptoms = self._splitter.symptoms(rows)
        typical = [limit for limit in symptoms if popcount(rows & checks.within(limit)) >= _TYPICAL * popcount(rows)]
        waiting = sorted({*rule, *typical[:_CANDIDATES]}, key=lambda limit: (self._landscape.clarity_of(limit), limit))
        kept: list[Limit] = []
        while waiting:
            limit = waiting.pop(0)
            others = [*kept, *waiting]
            if needed := self._needed(limit, checks.rows(others)):
                kept.append(needed)
            elif limit.at_least and not any(other.at_least for other in others):
                kept.append(limit)
        return tightest(kept)

    def _needed(self, limit: Limit, rows: Bits) -> Limit | None:
        """The limit, moved to its break among the rows that the other limits match; None if it adds nothing to them.

        Without a break it would only pick those of a cause's requests that happened to be slow enough to violate.
        """
        checks = self._checks
        if popcount(rows & ~checks.within(limit)) < LEAST_ROWS:
            return None
        nearest = self._landscape.nearest(limit, rows)
        if nearest is None:
            return limit if self._carries_the_pattern(limit, rows) else None
        moved = limit._replace(threshold=nearest.value)
        return moved if self._keeps_out_healthy(moved, rows) or self._splitter.parts_causes(moved, rows) else None

    def _carries_the_pattern(self, limit: Limit, rows: Bits) -> bool:
        return (
            limit.at_least
            and 3 * popcount(rows & self._checks.within(limit)) < 2 * popcount(rows)
            and self._landscape.stands_out(limit, rows)
            and self._keeps_out_healthy(limit, rows)
        )

    def _keeps_out_healthy(self, limit: Limit, rows: Bits) -> bool:
        """The rows beyond it are like those of no pattern; or they seldom violate, and those within nearly all do."""
        tally = self._checks.tally
        both, within, whole = (
            tally(rows),
            tally(rows & self._checks.within(limit)),
            tally(self._splitter.unmatched | rows),
        )
        if evidence(within, whole) - evidence(both, whole) > self._limit_price:
            return True
        is_decisive = (
            within.rate >= 0.8
            and both.less(within).rate <= 0.4
            and self._landscape.tells(limit._replace(at_least=True), rows)
        )
        return is_decisive and evidence(within, both) > self._limit_price


def without_others(checks: Checks, rule: Rule, causes: Sequence[Rule]) -> Rule:
    """A pattern in a parent RPC also matches the known causes beneath it; this leaves their requests to them."""
    for cause in causes:
        lower = [limit for limit in cause if limit.at_least and limit.column not in checks.problem.flags]
        theirs, rows = checks.rows(cause), checks.rows(rule)
        if len(lower) == 1 and popcount(theirs & rows) >= _TYPICAL * popcount(theirs):
            narrowed = tightest({*rule, lower[0]._replace(at_least=False)})
            if popcount(checks.rows(narrowed)) > _TYPICAL * popcount(rows & ~theirs):
                rule = narrowed
    return rule
