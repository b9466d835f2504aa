"""What a search aims at, and the greedy covering that seeds it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from gmpy2 import popcount

from delagd.detection.bitsets import Bits
from delagd.detection.default.checks import Checks, Rule, Tally, tightest

MOST_PATTERNS = 12
MOST_LIMITS = 4


@dataclass(frozen=True)
class Goal:
    checks: Checks
    open_rows: Bits
    """The rows that are still to be explained."""
    terms: Sequence[Rule]
    """The ranges, each of one column, that patterns are made of."""
    worth: Callable[[Tally, Tally], float]
    """Of a pattern: from the rows that it adds, and all that were still open."""
    pattern_price: float
    limit_price: float

    @cached_property
    def term_rows(self) -> list[Bits]:
        return [self.checks.rows(term) for term in self.terms]

    def fit(self, rules: Iterable[Rule]) -> float:
        """A row that several patterns match counts for the most precise."""
        tally, left, total = self.checks.tally, self.open_rows, 0.0
        whole = tally(left)
        for rows in sorted(map(self.checks.rows, rules), key=lambda rows: -tally(rows).rate):
            added = rows & left
            part = tally(added)
            total += self.worth(part, whole)
            left, whole = left ^ added, whole.less(part)
        return total

    def price(self, rules: Iterable[Rule]) -> float:
        return sum(self.pattern_price + self.limit_price * len(rule) for rule in rules)

    def profit(self, rules: Sequence[Rule]) -> float:
        return self.fit(rules) - self.price(rules)


def cover(goal: Goal, start: Sequence[Rule] = ()) -> list[Rule]:
    """Adds the best pattern for the rows that are left, for as long as one is worth its price."""
    rules, left = list(start), goal.open_rows & goal.checks.outside(start)
    while len(rules) < MOST_PATTERNS and (rule := grow(goal, left)):
        rules.append(rule)
        left ^= left & goal.checks.rows(rule)
    return rules


def polish(goal: Goal, rules: Sequence[Rule]) -> list[Rule]:
    """A greedy pattern's first limit was chosen without the later ones, so each is chosen again, while that pays."""
    best = list(rules)
    while goal.profit(offer := max(_neighbours(goal, best), key=goal.profit, default=best)) > goal.profit(best):
        best = offer
    return best


def _neighbours(goal: Goal, rules: Sequence[Rule]) -> Iterator[list[Rule]]:
    for place, rule in enumerate(rules):
        others = [*rules[:place], *rules[place + 1 :]]
        left = goal.open_rows & goal.checks.outside(others)
        for limit in sorted(rule):
            grown = grow(goal, left, rule - {limit})
            yield cover(goal, [*others, grown] if grown else others)


def grow(goal: Goal, left: Bits, rule: Rule = frozenset()) -> Rule | None:
    """Narrows the rule by its best term, again and again. None if the outcome is not worth its price."""
    checks, whole = goal.checks, goal.checks.tally(left)
    rows = left & checks.rows(rule)
    profit = goal.worth(checks.tally(rows), whole) - goal.price([rule]) if rule else -float("inf")
    while len(rule) < MOST_LIMITS:
        violating, best, paid = rows & checks.violating, None, goal.price([rule])
        for term, term_rows in zip(goal.terms, goal.term_rows, strict=True):
            if hits := popcount(violating & term_rows):
                worth = goal.worth(Tally(hits, popcount(rows & term_rows)), whole)
                if (offer := worth - paid - goal.limit_price * len(term)) > profit:
                    profit, best = offer, term
        if best is None:
            break
        rule, rows = tightest(rule | best), rows & checks.rows(best)
    return rule if profit > 0 else None
