"""The one test: do more requests lie beyond some value than the baseline, and its drift, allow?"""

from collections.abc import Sequence
from math import expm1, log
from statistics import median
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from delagd.causes import numbers
from delagd.causes.baseline import Baseline
from delagd.causes.profile import Column
from delagd.causes.spread import VALUES, Spread
from delagd.model.table import Floats

_DRIFT_DEVIATIONS = 3.7
"""Median absolute deviations between the baseline's windows. For a normal spread, that is 2.5 standard ones."""
_TINY = 1e-9


class Rise(NamedTuple):
    evidence: float
    """A log-likelihood ratio, in nats."""
    is_level: bool
    """The quick requests moved too, which no other mix of requests brings about."""
    cut: float
    """The least value that is struck."""


def evidence(share: ArrayLike, size: ArrayLike, usual: ArrayLike, usual_size: ArrayLike) -> Floats:
    """That a share is above the usual one. Both are estimates, so the smaller sample sets the limit."""
    now, then = (np.minimum(np.maximum(each, _TINY), 1 - _TINY) for each in (share, usual))
    divergence = now * np.log(now / then) + (1 - now) * np.log((1 - now) / (1 - then))
    return np.where(now > then, divergence / (1 / np.asarray(size) + 1 / np.asarray(usual_size)), 0.0)


def smoothed(share: ArrayLike, size: ArrayLike, unseen: ArrayLike = 1.0) -> Floats:
    """Allows for one more request than was seen, so that nothing is impossible."""
    return np.asarray(np.add(np.multiply(share, size), unseen) / np.add(size, 1))


def at_most(share: ArrayLike) -> Floats:
    """What a share may rise to for no reason."""
    odds = numbers.UNSTEADY**2
    by_odds = np.multiply(share, odds) / (1 + np.multiply(share, odds - 1))
    raised: Floats = np.minimum(by_odds, np.add(share, numbers.LITTLE))
    return raised


def find_rise(now: Spread, baseline: Baseline, column: Column, least: float, drift: float) -> Rise | None:
    """A value counts only if it is beyond the baseline's by `least`, and by the share `drift` of it."""
    before = baseline.whole.spreads.get(column)
    if before is None or now.highest - least <= VALUES[before.buckets[0]]:
        return None
    # Most places are as they were, and that shows before the baseline's windows are looked at one by one.
    if plain_evidence(now, before, least, drift) <= numbers.PRICE:
        return None
    windows = baseline.in_windows(column)
    drift = max(drift, _drift(windows))
    cuts = VALUES[now.buckets]
    shares, sizes = now.share_from(cuts), now.sample_size(cuts)

    def allowed(values: Floats) -> Floats:
        return np.minimum(values - least, values / (1 + drift))

    expected = before.share_from(allowed(cuts))
    level, quick_and_middle = 0.0, np.array([numbers.LITTLE, 0.5])
    if (allowed(now.quantile(quick_and_middle)) > before.quantile(quick_and_middle)).all():
        level = float(evidence(shares, sizes, *_usual(before, windows, allowed(cuts)))[shares >= 0.5].max())
    # Tails are unsteady, and a delay in only some of the requests must be larger to matter.
    larger = least * (1 if level > numbers.PRICE else numbers.WIDE_FLOOR / numbers.FLOOR)
    usual, usual_sizes = _usual(before, windows, np.minimum(allowed(cuts), cuts - larger) / numbers.UNSTEADY)
    tail = float(evidence(shares, sizes, at_most(usual), usual_sizes).max())
    if max(level, tail) <= numbers.PRICE:
        return None
    # From this cut on, most requests are ones that the baseline would not have had there.
    spared = 1 - np.max(shares - expected)
    fits = shares - (1 + spared) * expected
    return Rise(max(level, tail), level > numbers.PRICE, float(cuts[np.argmax(fits)]))


def plain_evidence(now: Spread, before: Spread, least: float, drift: float) -> float:
    """Of a rise, with no allowance for unsteady tails."""
    cuts = VALUES[now.buckets]
    usual = _usual(before, (), np.minimum(cuts - least, cuts / (1 + drift)))
    return float(evidence(now.share_from(cuts), now.sample_size(cuts), *usual).max())


def _drift(windows: Sequence[Spread]) -> float:
    medians = [log(each.median) for each in windows if each.median > 0] or [0.0]
    middle = median(medians)
    return expm1(_DRIFT_DEVIATIONS * median(abs(each - middle) for each in medians))


def _usual(before: Spread, windows: Sequence[Spread], cuts: Floats) -> tuple[Floats, Floats]:
    """The share of the baseline at or above each cut, and how many independent requests that rests on.

    It is that of all windows together, or of one that clearly had more. Past the slowest request that was seen, the
    chance of an unseen one falls in proportion.
    """
    sizes = before.sample_size(cuts)
    unseen = np.minimum(1.0, (before.highest or np.inf) / np.maximum(cuts, _TINY))
    shares = smoothed(before.share_from(cuts), sizes, unseen)
    for window in windows if len(windows) > 1 else ():
        share, size = window.share_from(cuts), window.sample_size(cuts)
        shares = np.maximum(shares, share - np.sqrt(share * np.abs(1 - share) / size) - 1 / size)
    return shares, sizes
