"""A distribution, kept as a histogram with logarithmic buckets. Two of them merge by addition."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from delagd.model.table import Floats

_PER_DOUBLING, _LOWEST_POWER, _HIGHEST_POWER = 16, -7, 22
VALUES = np.append(0.0, 2 ** np.arange(_LOWEST_POWER, _HIGHEST_POWER, 1 / _PER_DOUBLING))
"""The middle of each bucket: 4.4% apart, from 8 microseconds to an hour. Stored profiles depend on them."""
UNKNOWN = -1
_Name = TypeVar("_Name")
_HIGHEST_LEVEL = 1 - 1e-12


def bucket_of(values: Floats) -> NDArray[np.intp]:
    with np.errstate(divide="ignore", invalid="ignore"):
        places = np.rint((np.log2(values) - _LOWEST_POWER) * _PER_DOUBLING) + 1
    return np.where(np.isnan(places), UNKNOWN, np.clip(places, 0, len(VALUES) - 1)).astype(np.intp)


class Spread:
    """Of at least one request."""

    def __init__(self, counts: Floats, witnesses: Floats) -> None:
        self.counts = counts
        """The requests of the whole traffic in each bucket."""
        self.witnesses = witnesses
        """The independent observations in each bucket. Evidence rests on these alone."""
        self.buckets = counts.nonzero()[0]
        """Those that are not empty."""
        self._at_least = np.zeros(len(VALUES) + 1)
        self._at_least[:-1] = counts[::-1].cumsum(dtype=np.float64)[::-1]
        self.total = float(self._at_least[0])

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
        from_top = self.total * (1 - np.minimum(np.maximum(levels, 0), _HIGHEST_LEVEL))
        bucket = (-self._at_least).searchsorted(-from_top, side="right") - 1
        within = (self._at_least[bucket] - from_top) / self.counts[bucket]
        values: Floats = VALUES[bucket] * 2 ** ((within - 0.5) / _PER_DOUBLING)
        return values

    def share_from(self, cuts: float | Floats) -> Floats:
        """Of the requests, those in the buckets whose middle is at or above each cut."""
        shares: Floats = self._at_least[VALUES.searchsorted(cuts)] / self.total
        return shares

    def sample_size(self, cuts: float | Floats) -> Floats:
        """How many independent requests each of those shares rests on. A sample may hold more of the slow ones."""
        first = np.minimum(VALUES.searchsorted(cuts), self.buckets[-1])
        witnesses = np.maximum(self.witnesses[::-1].cumsum()[::-1][first], 1)
        sizes: Floats = witnesses * self.total / self._at_least[first]
        return sizes

    def median_from(self, cut: float) -> float:
        return float(self.quantile(1 - self.share_from(cut) / 2))


class Spreads(Mapping[_Name, Spread]):
    """Makes each when it is first asked for: most are never looked at."""

    def __init__(self, names: Iterable[_Name], histograms: NDArray[Any]) -> None:
        self._places = {name: place for place, name in enumerate(names)}
        self._histograms = histograms
        self._made: dict[_Name, Spread] = {}

    def __getitem__(self, name: _Name) -> Spread:
        if name not in self._made:
            self._made[name] = Spread(*self._histograms[self._places[name]])
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[_Name]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)
