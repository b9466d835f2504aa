"""The two sequential tests on one service's bins of one kind: has trouble begun, and is it over?

Both are CUSUM tests. They sum the log-likelihood ratio of a fault against chance, bin by bin.
"""

from collections.abc import Mapping
from math import log
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from delagd.history.evidence import BIN, BIN_SECONDS, SHARES, Bins, tally, together, weigh
from delagd.model.table import Floats, Mask
from delagd.model.trails import Trail

_SUMS_IN_A_DEPLOYMENT = 100_000
"""One for each class, service and kind of trouble: 3,000 classes through 16 services each."""
_BINS_IN_A_YEAR = 365 * 86_400 / BIN_SECONDS
PRICE = log(_SUMS_IN_A_DEPLOYMENT * len(SHARES) * _BINS_IN_A_YEAR)
"""Chance lifts a sum this high at most once in e^PRICE bins. So the budget is one false incident a year."""
_SAMENESS = log(1000)
"""The odds against the fault going on, at which it is over."""
QUIET_SECONDS = 120
"""And it must have spared the requests for so long: some faults come in bursts."""
_MILD, _PLAIN = 0, 1
"""Places in `SHARES`."""
_ALL = -1
_ABOVE_ANY_SUM = 1e7
_ROUNDS = 20


class Crossing(NamedTuple):
    """A sum that has reached the price."""

    bins: Bins
    """Those of its time."""
    fault: int
    """A place in `SHARES`."""


def scan(bins: Bins, needed: Mask | bool = False) -> tuple[Crossing | None, Bins]:
    """The earliest crossing, of a class alone or of all together.

    Without one, also the bins that may yet be part of one, and those that are `needed` anyway.
    """
    if not bins["moments"].any():
        return None, bins[np.broadcast_to(needed, len(bins))]
    order = np.lexsort((bins["time"], bins["class_id"]))
    bins, needed = bins[order], np.broadcast_to(needed, len(bins))[order]
    ratios, witnesses, struck = weigh(bins)
    # Drift looks like a mild fault, so that must do harm, and takes the comparison's word as well.
    ratios[_MILD] = np.where(bins["named"] & (bins["harmed"] > 0), ratios[_MILD], np.minimum(ratios[_MILD], 0))
    # Together, a class has one voice in a bin: a busy one that is well must not drown many quiet ones.
    voice = ~bins["alone"] / np.maximum(witnesses, 1)
    all_times, of_all = together(bins, ratios * voice, struck * voice)
    times = np.concatenate([bins["time"], all_times])
    owners = np.concatenate([bins["class_id"], np.full(len(all_times), _ALL)])
    series = np.cumsum(np.diff(owners, prepend=owners[0]) != 0)
    sums, began = _cusum(np.concatenate([ratios, of_all], axis=1), series)

    if (crossed := sums.max(axis=0) >= PRICE).any():
        until = times[crossed].min()
        fault, place = np.unravel_index(np.argmax(np.where(times == until, sums, 0)), sums.shape)
        shown = (bins["time"] >= times[began[fault, place]]) & (bins["time"] <= until)
        return Crossing(bins[shown & (~bins["alone"] | (bins["class_id"] == owners[place]))], int(fault)), bins
    lasts = np.flatnonzero(np.diff(series, append=-1))
    rising_since = np.where(sums[:, lasts] > 0, times[began[:, lasts]], np.inf).min(axis=0)
    needed |= bins["time"] >= rising_since[-1]
    bins["alone"] |= ~needed
    return None, bins[needed | (bins["time"] >= rising_since[series[: len(bins)]])]


def burst(trail: Trail) -> float:
    """The greatest sum that a trail reaches by itself, as a share of the price."""
    # Each struck request adds at most so much, which spares most trails the work.
    if np.count_nonzero(trail.struck) * -log(trail.chance) < PRICE / 4:
        return 0.0
    ratios = weigh(np.frombuffer(b"".join(tally([trail], 0).values()), BIN))[0][_PLAIN:]
    return float(_cusum(ratios, np.zeros(ratios.shape[1], np.intp))[0].max()) / PRICE


def _cusum(ratios: Floats, series: NDArray[np.intp]) -> tuple[Floats, NDArray[np.intp]]:
    """At each place, the greatest sum that ends there and where it begins. Each series starts below the one before."""
    after = np.cumsum(ratios, axis=1) - _ABOVE_ANY_SUM * series
    before = after - ratios
    lowest = np.minimum.accumulate(before, axis=1)
    began = np.maximum.accumulate(np.where(before <= lowest + 1e-4, np.arange(len(series)), 0), axis=1)
    return after - lowest, began


def goes_on_until(bins: Bins, fault: int) -> int | None:
    """Of the bins since a fault was last seen: the time up to which they show it, if they do."""
    if not len(bins):
        return None
    ratios, _, struck = weigh(bins)
    times, summed = together(bins, ratios, struck)
    sums = np.cumsum(summed[fault])
    return int(times[sums.argmax()]) if sums.max() > 0 else None


def over_at(bins: Bins, fault: int, last_struck: float) -> int | None:
    """Of the same bins: the time at which they rule it out, if they do. A grave fault must not merely have eased."""
    if not len(bins):
        return None
    ratios, _, struck = weigh(bins)
    times, summed = together(bins, ratios, struck)
    is_over = (np.cumsum(summed[min(fault, _PLAIN)]) <= -_SAMENESS) & (times >= last_struck + QUIET_SECONDS)
    return int(times[is_over][0]) if is_over.any() else None


def with_support(support: Mapping[int, float], bins: Bins, fault: int) -> dict[int, float]:
    """By class, the log-odds that it is struck, after these bins. They are bounded, so a class can join and leave."""
    classes, row = np.unique(bins["class_id"], return_inverse=True)
    gains = dict(zip(classes.tolist(), np.bincount(row, weigh(bins)[0][fault]).tolist(), strict=True))
    summed = {each: support.get(each, 0.0) + gains.get(each, 0.0) for each in sorted({*support, *gains})}
    return {each: round(max(-PRICE / 2, min(odds, PRICE / 2)), 2) for each, odds in summed.items()}


def struck_classes(support: Mapping[int, float]) -> list[int]:
    """Those that are more likely struck than not. The more of the others are, the less it takes."""
    odds, share = np.exp(list(support.values())), 0.5
    for _ in range(_ROUNDS):
        likely = share * odds / (share * odds + 1 - share)
        share = (likely.sum() + 1) / (len(odds) + 2)
    return [each for each, chance in zip(support, likely, strict=True) if chance >= min(0.5, likely.max())]
