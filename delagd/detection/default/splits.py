"""Tells whether the requests of one pattern have one cause or two."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from gmpy2 import popcount

from delagd.detection.bitsets import Bits
from delagd.detection.default.checks import Checks, Limit, Rule, tightest
from delagd.detection.default.evidence import fewest_hits
from delagd.detection.default.focus import holds_time
from delagd.detection.default.landscape import Landscape

_SAMPLE = 256
_MOST_PARTS = 16


class Splitter:
    """A symptom is a break that many of a pattern's requests are above, and few of the requests of no pattern."""

    def __init__(self, checks: Checks, landscape: Landscape, unmatched: Bits) -> None:
        self._checks = checks
        self._landscape = landscape
        self.unmatched = unmatched
        self._fewest = fewest_hits(checks.problem.violations)
        no_symptoms = {checks.remainder, *checks.problem.flags}
        self._limits = [limit for limit in landscape.limits if limit.column not in no_symptoms]

    def separate(self, rule: Rule) -> list[Rule]:
        done: list[Rule] = []
        waiting = [rule]
        while waiting:
            rule = waiting.pop()
            limit = self._split(self._checks.rows(rule)) if len(done) + len(waiting) < _MOST_PARTS else None
            if limit is None:
                done.append(rule)
            else:
                waiting += [tightest(rule | {limit._replace(at_least=side)}) for side in (False, True)]
        return done

    def symptoms(self, rows: Bits) -> list[Limit]:
        """Clearest first."""
        found = [limit for limit in self._limits if self._is_symptom(limit, rows) and self._holds_time(limit, rows)]
        return sorted(found, key=lambda limit: -self._landscape.clarity_of(limit))

    def parts_causes(self, limit: Limit, rows: Bits) -> bool:
        """Given that the limit is a break among the rows: do its sides differ in cause, or as healthy requests do?"""
        limit = limit._replace(at_least=True)
        return (
            limit.column not in self._checks.problem.flags
            and self._divides(limit, rows)
            and self._is_symptom(limit, rows)
            and self._holds_time(limit, rows)
            and not self._is_inherited(limit, rows)
        )

    def _split(self, rows: Bits) -> Limit | None:
        symptoms = self.symptoms(rows)
        partial = [limit for limit in symptoms if self._divides(limit, rows)]
        for first, second in combinations(partial, 2):
            if first.column != second.column and self._exclude_each_other(first, second, rows):
                return first
        valleys = sorted(self._valleys(symptoms, rows), key=lambda valley: -valley[0])
        return next((limit for _, limit in valleys if self.parts_causes(limit, rows)), None)

    def _valleys(self, symptoms: list[Limit], rows: Bits) -> Iterator[tuple[float, Limit]]:
        for column in dict.fromkeys(limit.column for limit in symptoms):
            for each in self._landscape.among(column, rows):
                if each.is_valley:
                    yield each.clarity, Limit(column, each.value)

    def _divides(self, limit: Limit, rows: Bits) -> bool:
        violating = rows & self._checks.violating
        above = popcount(violating & self._checks.within(limit))
        return bool(min(above, popcount(violating) - above) >= self._fewest)

    def _is_symptom(self, limit: Limit, rows: Bits) -> bool:
        above = self._checks.within(limit)
        inside, size = popcount(above & rows), popcount(rows)
        if inside < self._fewest or popcount(above & self.unmatched & ~rows) > inside:
            return False
        # Another cause that strikes at random shows here too, but no more than elsewhere.
        elsewhere = (popcount(above) - inside) / max(1, self._checks.length - size)
        return bool(inside - 2 * inside**0.5 >= 2 * elsewhere * size)

    def _holds_time(self, limit: Limit, rows: Bits) -> bool:
        above = self._checks.within(limit)
        return holds_time(self._checks, limit.column, rows & above, self.unmatched & ~rows & ~above)

    def _exclude_each_other(self, first: Limit, second: Limit, rows: Bits) -> bool:
        one, other = (rows & self._checks.within(limit) for limit in (first, second))
        expected = popcount(one) * popcount(other) / popcount(rows)
        both = popcount(one & other)
        return bool(both <= expected / 2 and expected - both >= 2 * expected**0.5)

    def _is_inherited(self, limit: Limit, rows: Bits) -> bool:
        """A slow parent keeps the modes of its harmless children, and a slow call those that it always had."""
        checks = self._checks
        upper = rows & checks.within(limit)
        above, below, usual = (checks.indices(each, _SAMPLE) for each in (upper, rows ^ upper, self.unmatched & ~rows))
        if not len(usual):
            return False
        share = popcount(upper) / popcount(rows)
        for column in range(len(checks.problem.columns)):
            values = checks.values(column)
            high, low = np.sort(values[above]), np.sort(values[below])
            least_high, most_low = high[len(high) // 20], low[-1 - len(low) // 20]
            if least_high > most_low:
                usually_high = float(np.mean(values[usual] > (least_high + most_low) / 2))
                if usually_high >= share / 3 and 1 - usually_high >= (1 - share) / 3:
                    return True
        return self._had_the_modes(limit.column, share, rows)

    def _had_the_modes(self, column: int, share: float, rows: Bits) -> bool:
        usual = self.unmatched & ~rows
        tolerance = 3 * (share * (1 - share) * (1 / popcount(rows) + 1 / popcount(usual))) ** 0.5
        return any(
            each.is_valley and abs(1 - each.rows_below / popcount(usual) - share) <= tolerance
            for each in self._landscape.among(column, usual)
        )
