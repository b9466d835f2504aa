"""A distribution, kept as a few of its quantiles."""

from collections.abc import Sequence

import msgspec
import numpy as np
from numpy.typing import NDArray

from delagd.model.table import Floats

LEVELS = np.array(
    [
        0,
        0.03,
        0.1,
        0.175,
        0.25,
        0.375,
        0.5,
        0.625,
        0.75,
        0.825,
        0.9,
        0.93,
        0.95,
        0.97,
        0.98,
        0.99,
        0.995,
        0.998,
        0.9993,
        1,
    ]
)
"""The share of requests below each quantile: closer together in the tail. Stored profiles depend on them."""
LOW, MEDIAN = (int(np.searchsorted(LEVELS, level)) for level in (0.1, 0.5))
_RANKED_ROWS = 1024


class Spread(msgspec.Struct, frozen=True, array_like=True):
    quantiles: tuple[float, ...]
    """One for each of `LEVELS`."""
    shares: tuple[float, ...] = ()
    """The share of requests at or above each quantile, which ties and small counts set apart from its level."""
    witnesses: tuple[int, ...] = ()
    """How many independent observations those are."""

    @property
    def median(self) -> float:
        return self.quantiles[MEDIAN]


def spread_of(values: Floats, weights: Floats, moments: NDArray[np.intp]) -> Spread | None:
    """Of the known values, if there are any. Those of one moment are one witness."""
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    if not len(order):
        return None
    ordered, reached = values[order], np.cumsum(weights[order])
    quantiles = ordered[np.minimum(np.searchsorted(reached, LEVELS * reached[-1], side="right"), len(order) - 1)]
    places = np.searchsorted(ordered, quantiles)
    shares = (reached[-1] - reached[places] + weights[order[places]]) / reached[-1]
    highest = np.full(int(moments.max()) + 1, -1)
    highest[moments[order]] = np.arange(len(order))
    witnesses = len(highest) - np.searchsorted(np.sort(highest), places)
    return Spread(_short(quantiles), _short(shares), tuple(witnesses.tolist()))


def _short(values: Floats) -> tuple[float, ...]:
    return tuple(float(f"{value:.4g}") for value in values.tolist())


def typical_quantiles(spreads: Sequence[Spread]) -> Floats:
    ordered = np.sort([each.quantiles for each in spreads], axis=0)
    quantiles: Floats = (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2
    return quantiles


def share_below(quantiles: Floats, values: Floats) -> Floats:
    """Of a distribution, the share that lies below each value."""
    distinct, first, ties = np.unique(quantiles, return_index=True, return_counts=True)
    steps = np.column_stack([distinct, np.nextafter(distinct, np.inf)]).ravel()
    shares: Floats = np.interp(values, steps, np.column_stack([LEVELS[first], LEVELS[first + ties - 1]]).ravel())
    return shares


def at_same_rank(values: Floats, quantiles: Floats) -> Floats:
    """For each of the values, that of another distribution with as many below it."""
    ordered = np.sort(values[:: len(values) // _RANKED_ROWS + 1])
    ranks = (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, side="right")) / (2 * len(ordered))
    mapped: Floats = np.interp(ranks, LEVELS, quantiles)
    return mapped
