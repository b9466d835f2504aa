"""What a search maximises: how well a set of patterns fits the violations, less its price."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from delagd.detection.bitsets import Bits
from delagd.detection.default.checks import Checks, Counts, Limit, Rule


@dataclass(frozen=True)
class Goal:
    checks: Checks
    open_rows: Bits
    """The rows that are still to be explained."""
    limits: Sequence[Limit]
    """What patterns are made of."""
    worth: Callable[[Counts, Counts], float]
    """Of a pattern: from the rows that it adds, and all that were still open."""
    pattern_price: float
    limit_price: float

    @cached_property
    def limit_rows(self) -> list[Bits]:
        return [self.checks.within(limit) for limit in self.limits]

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


RuleSearch = Callable[[Goal], list[Rule]]
