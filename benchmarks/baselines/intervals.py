"""What KrSa and CoTr share: cut the violating latencies into intervals, each with its best pattern.

Requests are bits of a gmpy2 integer, as in delagd itself, so that times compare searches and not representations.
"""

from collections.abc import Callable
from itertools import combinations, pairwise

from gmpy2 import mpz

from delagd.detection.bitsets import pack, unpack
from delagd.detection.paper.thresholds import mean_shift_thresholds
from delagd.model.table import Floats, Mask

Bins = list[list[mpz]]
"""For each RPC, the requests in each of its mean-shift intervals, in rising order."""

Search = Callable[[Bins, mpz], mpz]
"""Gives the requests of the pattern that best fits the target requests."""


def f1(matched: mpz, target: mpz) -> float:
    hits = (matched & target).bit_count()
    return 2 * hits / (matched.bit_count() + target.bit_count()) if hits else 0.0


def patterns_by_interval(matrix: Floats, latency: Floats, slo: float, search: Search) -> list[Mask]:
    """Dynamic programming finds the split of the violating latencies whose patterns have the largest sum of F1."""
    slow = latency[latency > slo]
    columns = [_encode(column, len(slow)) for column in matrix.T]
    bins = [column for column in columns if len(column) > 1]
    if not bins or not len(slow):
        return []
    points = mean_shift_thresholds(slow, len(slow))

    best: dict[int, tuple[float, list[mpz]]] = {0: (0.0, [])}
    for start, end in combinations(range(len(points)), 2):
        target = pack((latency >= points[start]) & (latency < points[end]))
        matched = search(bins, target)
        total, patterns = best[start]
        total += f1(matched, target)
        if end not in best or total > best[end][0]:
            best[end] = (total, [*patterns, matched])
    return [unpack(matched, len(latency)) for matched in best[len(points) - 1][1]]


def _encode(column: Floats, violations: int) -> list[mpz]:
    thresholds = mean_shift_thresholds(column, violations)
    return [pack((column >= low) & (column < high)) for low, high in pairwise(thresholds)]
