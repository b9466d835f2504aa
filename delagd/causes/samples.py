"""Small samples of rows, so that explaining a pattern costs little however large the table is."""

import numpy as np
from numpy.typing import NDArray

from delagd.model.table import Floats, Mask, RequestTable

SampledRows = NDArray[np.intp]

_ROWS = 2048


def sample(table: RequestTable, rows: Mask) -> SampledRows:
    """Evenly spaced among the rows, and by their weights, so that it stands for the whole traffic."""
    indices = np.flatnonzero(rows)
    if table.weights is None or not len(indices):
        return indices[:: len(indices) // _ROWS + 1]
    reached = np.cumsum(table.weights[indices])
    chosen: SampledRows = indices[np.searchsorted(reached, (np.arange(_ROWS) + 0.5) * (reached[-1] / _ROWS))]
    return chosen


def median(values: Floats) -> float | None:
    """Of the known values, if there are any."""
    known = np.sort(values[~np.isnan(values)])
    return round(float(known[len(known) // 2] + known[(len(known) - 1) // 2]) / 2, 3) if len(known) else None


def typical(values: Floats) -> float:
    """The mean without the outer twentieths: a stray value does not move it, and a call made now and then does."""
    known = np.sort(values[~np.isnan(values)])
    outer = len(known) // 20
    return float(known[outer : len(known) - outer].mean()) if len(known) else 0.0
