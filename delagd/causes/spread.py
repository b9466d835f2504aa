"""A distribution, kept as a histogram with logarithmic buckets. Two of them merge by addition."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from delagd.model.table import Floats

_PER_DOUBLING, _LOWEST_POWER, _HIGHEST_POWER = 16, -7, 22
VALUES = np.append(0.0, 2 ** np.arange(_LOWEST_POWER, _HIGHEST_POWER, 1 / _PER_DOUBLING))
"""The middle of each bucket: 4.4% apart, from 8 microseconds to an hour. Stored profiles depend on them."""
UNKNOWN = -1


def bucket_of(values: Floats) -> NDArray[np.intp]:
    with np.errstate(divide="ignore", invalid="ignore"):
        places = np.rint((np.log2(values) - _LOWEST_POWER) * _PER_DOUBLING) + 1
    return np.where(np.isnan(places), UNKNOWN, np.clip(places, 0, len(VALUES) - 1)).astype(np.intp)


@dataclass(frozen=True, eq=False)
class Spread:
    """Of at least one request."""

    counts: Floats
    """The requests of the whole traffic in each bucket."""
    witnesses: Floats
    """The independent observations in each bucket. Evidence rests on these alone."""

    @cached_property
    def _at_least(self) -> Floats:
        return np.append(np.cumsum(self.counts[::-1], dtype=np.float64)[::-1], 0.0)

    @cached_property
    def buckets(self) -> NDArray[np.intp]:
        """Those that are not empty."""
        return np.flatnonzero(self.counts)

    @property
    def total(self) -> float:
        return float(self._at_least[0])

    @property
    def highest(self) -> float:
        return float(VALUES[self.buckets[-1]])

    @property
    def mean(self) -> float:
        return float(self.counts @ VALUES) / self.total

    @cached_property
    def median(self) -> float:
        return float(self.quantile(0.5))

    def quantile(self, levels: float | Floats) -> Floats:
        edges = np.append(0.0, np.cumsum(self.counts[self.buckets]) / self.total)
        position = np.minimum(np.interp(levels, edges, np.arange(len(edges))), np.nextafter(len(self.buckets), 0))
        within, place = np.modf(position)
        values: Floats = VALUES[self.buckets[place.astype(np.intp)]] * 2 ** ((within - 0.5) / _PER_DOUBLING)
        return values

    def share_from(self, cuts: ArrayLike) -> Floats:
        """Of the requests, those in the buckets whose middle is at or above each cut."""
        shares: Floats = self._at_least[np.searchsorted(VALUES, cuts)] / self.total
        return shares

    def sample_size(self, cuts: ArrayLike) -> Floats:
        """How many independent requests each of those shares rests on. A sample may hold more of the slow ones."""
        first = np.minimum(np.searchsorted(VALUES, cuts), self.buckets[-1])
        witnesses = np.maximum(np.cumsum(self.witnesses[::-1])[::-1][first], 1)
        sizes: Floats = witnesses * self.total / self._at_least[first]
        return sizes

    def median_from(self, cut: float) -> float:
        return float(self.quantile(1 - self.share_from(cut) / 2))
