"""The breaks of every column, over all rows and among some."""

import numpy as np
from gmpy2 import popcount

from delagd.detection.bitsets import Bits
from delagd.detection.default.breaks import Break, Scale, find_breaks, known_sorted, resolution_of
from delagd.detection.default.checks import Checks, Limit
from delagd.detection.default.focus import stands_out
from delagd.model.table import Floats

_NEGLIGIBLE_LATENCY = 0.01
_FLAG_THRESHOLD = 1.0
_WIDE = 0.02
"""Load makes narrow valleys too, such as between a warm and a cold process."""


class Landscape:
    def __init__(self, checks: Checks) -> None:
        self._checks = checks
        self._offset = _NEGLIGIBLE_LATENCY * float(np.median(checks.problem.latency[:: checks.length // 1024 + 1]))
        self._scales: dict[int, Scale] = {}
        self._found: dict[Bits, dict[int, list[Break]]] = {}
        self._clarity: dict[tuple[int, float], float] = {}
        self.limits: list[Limit] = []
        """The telling breaks of all surveys so far."""

    def survey(self, rows: Bits) -> list[Limit]:
        """The breaks among these rows that tell of a cause, by column and value."""
        found = [
            Limit(column, each.value)
            for column in range(len(self._checks.problem.columns))
            for each in self.among(column, rows)
            if _is_wide(each) or self.stands_out(Limit(column, each.value), rows)
        ]
        self.limits = sorted({*self.limits, *found})
        return found

    def among(self, column: int, rows: Bits) -> list[Break]:
        known = self._found.setdefault(rows, {})
        if column not in known:
            known[column] = self._find(column, known_sorted(self._checks.select(column, rows)))
            for each in known[column]:
                self._clarity.setdefault((column, each.value), each.clarity)
        return known[column]

    def nearest(self, limit: Limit, rows: Bits) -> Break | None:
        """The break that parts these rows much as the limit does, if there is one."""
        below, above = (popcount(rows & self._checks.within(limit._replace(at_least=side))) for side in (False, True))
        found = min(self.among(limit.column, rows), key=lambda each: abs(each.rows_below - below), default=None)
        return found if found and abs(found.rows_below - below) <= min(below, above) / 3 else None

    def tells(self, limit: Limit, rows: Bits) -> bool:
        """Among these rows it is in a wide valley, or its RPC stands out above it."""
        return self.is_in_wide_valley(limit, rows) or self.stands_out(limit, rows)

    def is_in_wide_valley(self, limit: Limit, rows: Bits) -> bool:
        nearest = self.nearest(limit, rows)
        return nearest is not None and _is_wide(nearest)

    def stands_out(self, limit: Limit, rows: Bits) -> bool:
        """Against the mode just below it: against a mixture of modes, the tail of the upper one would look slow."""
        checks = self._checks
        above = rows & checks.within(limit)
        below = rows ^ above
        for each in reversed(self.among(limit.column, checks.everything)):
            mode = below & checks.within(Limit(limit.column, each.value))
            if each.is_valley and each.value < limit.threshold and popcount(mode) > popcount(above):
                return stands_out(checks, limit.column, above, mode)
        return stands_out(checks, limit.column, above, below)

    def clarity_of(self, limit: Limit) -> float:
        if limit.column == self._checks.remainder:
            return 0.0
        return self._clarity.get((limit.column, limit.threshold), 0.0)

    def _find(self, column: int, ordered: Floats) -> list[Break]:
        if column in self._checks.problem.flags:
            # Of no clarity, so that of a tag and a time that match the same rows, the time stays.
            without = int(ordered.searchsorted(_FLAG_THRESHOLD))
            return [Break(_FLAG_THRESHOLD, without, 0.0, is_valley=True)] if 0 < without < len(ordered) else []
        if column not in self._scales:  # the first survey is of all rows
            self._scales[column] = Scale(resolution_of(ordered), self._offset)
        return find_breaks(ordered, self._scales[column])


def _is_wide(found: Break) -> bool:
    return found.is_valley and found.clarity >= _WIDE
