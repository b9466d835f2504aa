"""When in a window a cause was at work."""

from collections.abc import Sequence
from datetime import UTC, datetime
from math import log

import numpy as np

from delagd.causes import numbers
from delagd.model.results import Period, Timeline
from delagd.model.table import Floats, Mask, RequestTable

Interval = tuple[float, float]
"""From and to, in Unix seconds."""

_MOST_HITS = 1500
_MOST_PERIODS = 100
_POINTS = 300


def stretches(table: RequestTable, struck: Mask, exposed: Mask) -> list[Interval] | None:
    """Where the struck requests lie close together among those that could have been struck. None if they do not.

    The exposed requests, in order of their start, are struck at one rate within the stretches and at a far lower one
    outside. The likeliest such division is taken, at a price for each edge, if it beats a single rate.
    """
    if table.start is None:
        return None
    rows = np.flatnonzero(exposed | struck)
    rows = rows[:: np.count_nonzero(struck) // _MOST_HITS + 1]
    rows = rows[np.argsort(table.start[rows], kind="stable")]
    starts, hits = table.start[rows], np.flatnonzero(struck[rows])
    if len(hits) <= numbers.SEVERAL + 1 or starts[0] == starts[-1]:
        return None
    gaps = np.diff(hits, prepend=-1, append=len(rows)) - 1.0
    within = _divide(gaps, price=log(len(hits)))
    if within is None:
        return None
    edges = np.flatnonzero(np.diff(within, prepend=False, append=False)).reshape(-1, 2)
    times = np.concatenate([starts[:1], starts[hits], starts[-1:]])
    return [(float(times[first]), float(times[last])) for first, last in edges[:_MOST_PERIODS]]


def _divide(gaps: Floats, price: float) -> Mask | None:
    """For each run of spared requests between two struck ones, whether it lies within a stretch."""
    steady = _rate(gaps)
    within = gaps <= np.quantile(gaps, numbers.MOST)
    rates = _rate(gaps[within]), min(steady, _rate(gaps[within]) / numbers.CLEAR_CONTRAST)
    for _ in range(numbers.SEVERAL):
        within = _likeliest(_fit(gaps, rates[0]) - _fit(gaps, rates[1]), price / 2)
        if within.all() or not within.any():
            return None
        rates = _rate(gaps[within]), _rate(gaps[~within])
    gain = _fit(gaps[within], rates[0]).sum() + _fit(gaps[~within], rates[1]).sum() - _fit(gaps, steady).sum()
    is_real = gain - price / 2 * np.count_nonzero(np.diff(within)) > numbers.PROOF
    is_clear = rates[0] >= numbers.CLEAR_CONTRAST * rates[1] and within.mean() >= 0.5
    return within if is_real and is_clear else None


def _rate(gaps: Floats) -> float:
    return len(gaps) / (len(gaps) + float(gaps.sum()) + 1)


def _fit(gaps: Floats, rate: float) -> Floats:
    return gaps * log(1 - rate) + log(rate)


def _likeliest(gains: Floats, price: float) -> Mask:
    """Viterbi's path through two states, given what each step gains by being within."""
    leads, lead = [], 0.0
    for gain in gains.tolist():
        leads.append(lead := min(max(lead, -price), price) + gain)
    path = [leads.pop() > 0]
    for lead in reversed(leads):
        path.append(lead > (-price if path[-1] else price))
    return np.array(path[::-1])


def rhythm(found: Sequence[Interval]) -> float | None:
    """The seconds from one burst to the next, if that is regular."""
    steps = np.diff([end for _, end in found])
    if len(steps) < 2:
        return None
    regular = np.abs(steps - np.median(steps)) <= numbers.DRIFT * np.median(steps)
    return float(f"{steps[regular].mean():.2g}") if regular.mean() >= numbers.MOST else None


def are_stalls(table: RequestTable, found: Sequence[Interval], struck: Mask) -> bool:
    """Each stretch is no longer than its slowest requests, as when they all wait for one moment."""
    return bool(np.median(np.diff(found)) <= 2 * table.latency[struck].max() / 1000)


def during(table: RequestTable, found: Sequence[Interval]) -> Mask:
    """The requests that were under way in one of the stretches."""
    rows = np.zeros(len(table), dtype=bool)
    if table.start is not None:
        for start, end in found:
            rows |= (table.start <= end) & (table.start + table.latency / 1000 >= start)
    return rows


def as_periods(found: Sequence[Interval] | None) -> tuple[Period, ...] | None:
    return None if found is None else tuple(Period(moment(start), moment(end)) for start, end in found)


def moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(round(seconds, 3), UTC)


def timeline(table: RequestTable, matched: Mask) -> Timeline | None:
    """Up to half of its points are the cause's requests, so that a rare one shows."""
    if table.start is None or not (first := float(table.start.min())) < table.start.max():
        return None
    chosen = [rows[:: 2 * len(rows) // _POINTS + 1] for rows in (np.flatnonzero(matched), np.flatnonzero(~matched))]
    rows = np.concatenate(chosen)
    rows = rows[np.argsort(table.start[rows], kind="stable")]
    return Timeline(
        moment(first),
        tuple(np.round(table.start[rows] - first, 2).tolist()),
        tuple(float(f"{each:.3g}") for each in table.latency[rows].tolist()),
        tuple(matched[rows].tolist()),
    )
