"""The one test: do more requests lie beyond some value than the baseline's windows, and their drift, allow?"""

from collections.abc import Sequence
from math import expm1, log
from statistics import median
from typing import NamedTuple

import numpy as np

from delagd.changes import numbers
from delagd.changes.spread import LOW, MEDIAN, Spread, typical_quantiles
from delagd.model.table import Floats

_MAD_TO_DEVIATION = 1.48
_NEVER_CERTAIN = 1e-6


class Shift(NamedTuple):
    evidence: float
    """A log-likelihood ratio, in nats."""
    is_level: bool
    """The quick requests moved too, which no other mix of requests brings about."""
    place: int
    """The index of the lowest quantile that is struck."""


def find_shift(now: Spread, before: Sequence[Spread], least: float, growth: float) -> Shift | None:
    """A value counts only beyond the baseline's by `least`, by the share `growth`, and by the measured drift."""
    values, typical = np.array(now.quantiles), typical_quantiles(before)
    if (values - least <= typical).all():
        return None
    allowed = np.minimum(values - least, values / (1 + max(growth, _drift(before))))
    moved = allowed > typical
    if not moved.any():
        return None
    shares, requests = np.array(now.shares), np.array(now.witnesses) / np.array(now.shares)
    usual, usual_requests = _beyond(before, allowed)
    level = evidence(shares, requests, usual, usual_requests)[: MEDIAN + 1].max() if moved[[LOW, MEDIAN]].all() else 0.0
    usual, usual_requests = _beyond(before, allowed / numbers.TAIL_FACTOR)
    tails = evidence(shares, requests, usual * numbers.TAIL_FACTOR**2, usual_requests)
    tails[usual > np.maximum(numbers.TAIL_SHARE, 1 / (usual_requests + 1))] = 0.0
    if level > numbers.SITE_PRICE:
        return Shift(max(float(level), float(tails.max())), True, 0)
    return Shift(float(tails.max()), False, int(tails.argmax())) if tails.any() else None


def evidence(share: Floats, requests: Floats, usual: Floats, usual_requests: Floats) -> Floats:
    """That a share is above the usual one. Both are estimates, so the smaller sample sets the limit."""
    share, usual = (np.clip(each, _NEVER_CERTAIN**2, 1 - _NEVER_CERTAIN) for each in (share, usual))
    divergence = share * np.log(share / usual) + (1 - share) * np.log((1 - share) / (1 - usual))
    return np.where(share > usual, divergence * requests * usual_requests / (requests + usual_requests), 0.0)


def _drift(before: Sequence[Spread]) -> float:
    medians = [log(each.median) for each in before if each.median > 0] or [0.0]
    middle = median(medians)
    return expm1(numbers.DRIFT_DEVIATIONS * _MAD_TO_DEVIATION * median(abs(each - middle) for each in medians))


def _beyond(before: Sequence[Spread], cuts: Floats) -> tuple[Floats, Floats]:
    """The share of the baseline at or above each cut, and how many independent requests that rests on.

    It is that of all windows together, or of one window that clearly had more. One more request than was seen is
    allowed for; past the slowest that was seen, its chance falls in proportion.
    """
    shares, requests = np.empty((2, len(before), len(cuts)))
    for window, spread in enumerate(before):
        values, first = np.unique(spread.quantiles, return_index=True)
        above, witnesses = np.array(spread.shares)[first], np.array(spread.witnesses)[first]
        shares[window] = np.exp(np.interp(cuts, values, np.log(above), right=-np.inf))
        requests[window] = np.interp(cuts, values, witnesses / above)
    total = requests.sum(axis=0)
    highest = max(each.quantiles[-1] for each in before)
    unseen = np.minimum(1.0, max(highest, _NEVER_CERTAIN) / np.maximum(cuts, _NEVER_CERTAIN))
    together = ((shares * requests).sum(axis=0) + unseen) / (total + 1)
    clearly = shares - np.sqrt(shares * (1 - shares) / requests) - 1 / requests
    return np.maximum(together, clearly.max(axis=0)), total
