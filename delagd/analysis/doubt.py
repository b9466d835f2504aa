"""Whether a sample is enough, or more of the window must be read."""

import numpy as np

from delagd.analysis import numbers
from delagd.changes import Baseline, is_in_doubt, summarize
from delagd.model.table import Mask, RequestTable


def is_settled(table: RequestTable, slo_ms: float, baseline: Baseline | None = None) -> bool:
    """Not while a rare cause could hide among the unread violations, or a service is nearly a suspect."""
    if table.weights is None or len(table) >= numbers.MOST_ROWS:
        return True
    weights, violating = table.weights, table.latency > slo_ms

    def is_enough(rows: Mask, wanted: float) -> bool:
        return bool(np.count_nonzero(rows) >= wanted or (weights[rows] <= 1).all())

    # Where many requests violate, some cause is at work: its impact must be exact, and a rare one may lie beside it.
    is_troubled = table.count(violating) > numbers.TROUBLED_SHARE * table.count()
    wanted = numbers.TROUBLED_ROWS if is_troubled else numbers.ENOUGH_ROWS
    if not is_enough(violating, wanted) or not is_enough(~violating, numbers.ENOUGH_ROWS):
        return False
    return baseline is None or not is_in_doubt(summarize(table), baseline)
