"""Measures what a window's table shows of a pattern."""

from collections.abc import Sequence

import numpy as np

from delagd.analysis.scores import score, share
from delagd.model.table import Mask, RequestTable
from delagd.tracking.states import Evidence, Level, Usual

FEWEST_HEALTHY = 10
"""With fewer healthy rows than this, there is nothing to compare a pattern with."""
_NOTICEABLE = 0.1


def measure(table: RequestTable, slo_ms: float, rows: Mask, found: Sequence[Mask]) -> Evidence:
    """For a pattern that the search found. Its own impact is judged away from the other patterns' requests.

    So it does not matter whether its wording takes those in or leaves them out.
    """
    unclaimed, size = np.ones(len(table), dtype=bool), table.count(rows)
    for other in found:
        if table.count(rows & other) < 0.8 * size:
            unclaimed &= ~other
    return _evidence(table, slo_ms, rows, unclaimed, 1.0)._replace(found=True)


def measure_missed(
    table: RequestTable, slo_ms: float, rows: Mask, found: Sequence[Mask], usual_precision: float
) -> Evidence:
    """For a stored pattern that the search missed. It gets no credit for the requests of the patterns that were found.

    The exception is a much wider pattern that has swallowed it: that says nothing against its cause.
    """
    unclaimed, size = np.ones(len(table), dtype=bool), table.count(rows)
    for other in found:
        if table.count(rows & other) < 0.8 * size or table.count(other) < 2 * size:
            unclaimed &= ~other
    return _evidence(table, slo_ms, rows, unclaimed, usual_precision)


def is_rebased(now: Evidence, former_impact: float, normal: Usual) -> bool:
    """For a pattern with a new wording: whether it is mostly the wording that has moved its impact.

    So it is if neither the former wording nor the class's violations as a whole show half of the change.
    """
    change = now.impact.share - normal.impact
    shown = (former_impact - normal.impact, now.violating - normal.violating)
    return abs(change) > _NOTICEABLE * normal.impact and all(each / change < 0.5 for each in shown)


def _evidence(table: RequestTable, slo_ms: float, rows: Mask, among: Mask, usual_precision: float) -> Evidence:
    violating = table.latency > slo_ms
    scores = score(table, slo_ms, rows)
    matched, others = rows & among, ~rows & among
    precision = share(table.count(matched & violating), table.count(matched))
    if np.count_nonzero(others & ~violating) >= FEWEST_HEALTHY:
        # Of the requests that would have been healthy without it, the share that it pushes over the SLO.
        background = table.count(others & violating) / table.count(others)
        harm = max(0.0, (precision - background) / (1 - background))
    else:
        # Nothing to compare with. If most of its requests violate, take it to do the harm that it used to.
        harm = min(precision, usual_precision) if precision >= 0.5 else 0.0
    own_impact = min(scores.impact, harm * share(table.count(matched), table.count(among)))
    weight = _typical_weight(table, rows & violating, violating)
    impact_level = Level(scores.impact, round(table.count() / weight))
    own_level = Level(own_impact, round(table.count(among) / weight))
    return Evidence(
        False, impact_level, own_level, scores.precision, slo_ms, share(table.count(violating), table.count())
    )


def _typical_weight(table: RequestTable, hits: Mask, violating: Mask) -> float:
    """A sampled row that stands for 100 requests is as much evidence as one request, not as 100."""
    if table.weights is None or not len(table):
        return 1.0
    weights = table.weights[hits if hits.any() else violating] if violating.any() else table.weights
    return float(np.average(weights, weights=weights))
