"""Small summaries of a column's distribution, which are stored in place of the requests."""

from collections.abc import Iterable

import numpy as np
from msgspec.structs import replace

from delagd.causes import numbers
from delagd.causes.baseline import Baseline
from delagd.causes.profile import LATENCY, Column
from delagd.model.results import Histogram
from delagd.model.table import Floats, Mask, RequestTable

_BINS = 40
_ROUNDING = 1e-9
_SUMMARY_ROWS = 4096


def _thinned(values: Floats) -> Floats:
    """Enough evenly spaced rows for a quantile, however large the table."""
    return values[:: len(values) // _SUMMARY_ROWS + 1]


def histogram(values: Floats, highlighted: Mask, weights: Floats | None, marks: Iterable[float | None]) -> Histogram:
    """Even bins over the bulk, the highlighted rows and the `marks`; the last bin also takes all that lies beyond."""
    known = ~np.isnan(values)
    if not known.all():
        values, highlighted = values[known], highlighted[known]
        weights = None if weights is None else weights[known]
    if not len(values):
        return Histogram((0.0, 1.0), (0,), (0,))
    sample, chosen = _thinned(values), np.flatnonzero(highlighted)
    marked = [mark for mark in marks if mark is not None]
    reach = [float(np.quantile(sample, 0.995, method="lower")), *marked]
    if len(chosen):
        reach.append(float(np.quantile(_thinned(values[chosen]), 1 - numbers.SELDOM, method="lower")))
    low = min(float(values.min()), *reach)
    width = _round_width((max(reach) - low) / _BINS, whole=bool((sample == np.rint(sample)).all()))
    # An edge on the first mark, so that no bin has rows from both its sides.
    anchor = marked[0] if marked else 0.0
    first = anchor + np.floor((low - anchor) / width) * width
    bins = int((max(reach) - first) / width) + 2
    places = np.minimum((values - first) / width + _ROUNDING, bins - 1).astype(np.intp)
    totals = np.bincount(places, weights, bins)
    matched = np.bincount(places[chosen], None if weights is None else weights[chosen], bins)
    edges = np.maximum(np.round(first + width * np.arange(bins + 1), 9), 0)
    return Histogram(tuple(edges.tolist()), *(tuple(map(round, counts.tolist())) for counts in (totals, matched)))


def _round_width(least: float, *, whole: bool) -> float:
    """Whole values need whole bins, or some bins would hold more values than others."""
    least = max(least, 1.0 if whole else 0.001)
    magnitude: float = 10.0 ** float(np.floor(np.log10(least)))
    return next(step * magnitude for step in (1, 2, 3, 5, 10) if step * magnitude >= least)


def latency_histogram(table: RequestTable, highlighted: Mask, slo_ms: float, baseline: Baseline | None) -> Histogram:
    """It reaches down to the baseline's quick requests, which may be quicker than any now."""
    before = baseline.whole.spreads.get(LATENCY) if baseline else None
    quick_ms = float(before.quantile(numbers.SELDOM)) if before else None
    return with_baseline(histogram(table.latency, highlighted, table.weights, [slo_ms, quick_ms]), baseline, LATENCY)


def with_baseline(chart: Histogram, baseline: Baseline | None, column: Column) -> Histogram:
    """Requests that have no value in the column lie in the first bin."""
    if baseline is None or column not in baseline.whole.spreads:
        return chart
    levels, share = np.linspace(0, 1, _BINS * 10), min(1.0, baseline.whole.share(column))
    below = np.interp(chart.edges[1:-1], baseline.whole.spreads[column].quantile(levels), levels)
    counts = np.rint(np.concatenate([[0.0], 1 - share + share * below, [1.0]]) * sum(chart.requests))
    return replace(chart, baseline=tuple(np.diff(counts).astype(int).tolist()))
