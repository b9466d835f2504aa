"""Decides which patterns stand: each must be significant, large in effect and not another's twin."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from delagd.detection.bitsets import Bits
from delagd.detection.default.checks import Checks, Rule
from delagd.detection.default.evidence import LEAST_ROWS, evidence, matters, needed_evidence, precision
from delagd.detection.default.focus import is_slower
from delagd.detection.default.landscape import Landscape
from delagd.detection.default.wording import without_others


@dataclass(frozen=True)
class Judge:
    checks: Checks
    landscape: Landscape
    choices: int
    """How many terms the search had."""

    def choose(self, rules: Iterable[Rule]) -> list[Rule]:
        """The clearest first. Each further one must still tell of a cause among the rows that those leave."""
        checks, landscape = self.checks, self.landscape
        ranked = sorted(
            {rule for rule in rules if any(limit.at_least for limit in rule)},
            key=lambda rule: (
                -max(landscape.clarity_of(each) for each in rule if each.at_least),
                -len(rule),
                sorted(rule),
            ),
        )
        chosen: list[Rule] = []
        for rule in ranked:
            if self._is_distinct(rule, checks.outside(self._rivals(rule, chosen))):
                chosen.append(without_others(checks, rule, chosen))
        kept = self.sift(chosen, distinct=True)
        return [rule for rule in kept if not any(self._is_piece(rule, other) for other in kept)]

    def sift(self, rules: Sequence[Rule], *, distinct: bool = False) -> list[Rule]:
        """Drops, from the last, each pattern that does not stand without the rows of those before it."""
        checks, kept = self.checks, list(dict.fromkeys(rules))
        for place, rule in reversed(list(enumerate(kept))):
            own, rest = checks.rows(rule) & checks.outside(self._rivals(rule, kept[:place])), checks.outside(kept)
            others = self._rivals(rule, [other for other in kept if other != rule])
            if not self._has_effect(own, rest) or (
                distinct and not self._is_distinct(rule, own | checks.outside(others))
            ):
                del kept[place]
        return kept

    def _is_piece(self, rule: Rule, whole: Rule) -> bool:
        """Its requests lie within those of a pattern on the same slow RPCs, whose other requests violate as well."""
        rows, whole_rows = self.checks.rows(rule), self.checks.rows(whole)
        piece, outside, beyond = map(self.checks.tally, (rows, rows & ~whole_rows, whole_rows & ~rows))
        return (
            _slow_columns(whole) <= _slow_columns(rule)
            and outside.rows <= piece.rows / 10
            and beyond.rows > outside.rows
            and beyond.rate >= 0.9 * piece.rate
        )

    def _rivals(self, rule: Rule, others: Sequence[Rule]) -> list[Rule]:
        """A far less precise pattern takes no rows from it."""
        checks, rows = self.checks, self.checks.rows(rule)
        rate = checks.tally(rows).rate
        beyond = ((other, checks.tally(checks.rows(other) & ~rows)) for other in others)
        return [other for other, far in beyond if far.rows <= LEAST_ROWS or far.rate >= rate / 2]

    def _has_effect(self, own_rows: Bits, rest_rows: Bits) -> bool:
        checks, problem = self.checks, self.checks.problem
        own, rest = checks.tally(own_rows), checks.tally(rest_rows)
        return (
            evidence(own, checks.tally(own_rows | rest_rows)) >= needed_evidence(1, self.choices)
            and matters(own, rest, problem.violations, problem.healthy_weight)
            and (precision(own, problem.healthy_weight) >= 0.5 or is_slower(checks, own_rows, rest_rows))
        )

    def _is_distinct(self, rule: Rule, rows: Bits) -> bool:
        return any(
            self.landscape.tells(limit, rows & self.checks.rows(rule - {limit})) for limit in rule if limit.at_least
        )


def _slow_columns(rule: Rule) -> set[int]:
    return {limit.column for limit in rule if limit.at_least}
