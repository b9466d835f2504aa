"""`delagd.detect`: analysis of plain arrays."""

import math
from collections.abc import Mapping
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from delagd.analysis.analyze import analyze
from delagd.errors import InputError
from delagd.model.results import Method, Result
from delagd.model.table import Floats, RequestTable


def detect(
    times: Mapping[str, ArrayLike], latency: ArrayLike, slo_ms: float, *, method: Method = "default", seed: int = 0
) -> Result:
    """Finds the patterns in `times` that explain why `latency` exceeds `slo_ms`.

    `times` maps each RPC's name to its cumulative time in every request: 0 if it was not called, NaN if unknown.
    All values are in milliseconds. The same input and seed give the same result. Bad input raises ValueError.
    """
    if not isinstance(slo_ms, Real) or not 0 <= float(slo_ms) < math.inf:
        raise InputError(f"slo_ms must be a number of milliseconds, 0 or more, not {slo_ms!r}")
    if not isinstance(seed, Integral):
        raise InputError(f"seed must be a whole number, not {seed!r}")
    if not hasattr(times, "items"):
        raise InputError(f"times must map each RPC's name to an array, not be a {type(times).__name__}")
    latencies = _column("latency", latency)
    if np.isnan(latencies).any():
        raise InputError(f"latency[{np.isnan(latencies).argmax()}] is NaN; leave out requests of unknown latency")
    columns = {str(rpc): _column(f"times[{rpc!r}]", values) for rpc, values in times.items()}
    for rpc, values in columns.items():
        if len(values) != len(latencies):
            raise InputError(f"times[{rpc!r}] has {len(values)} values, but latency has {len(latencies)}")
    return analyze(RequestTable("requests", latencies, columns), float(slo_ms), method=method, seed=int(seed))


def _column(name: str, values: ArrayLike) -> Floats:
    try:
        column = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from None
    if column.ndim != 1:
        raise InputError(f"{name} must have one value a request, but its shape is {column.shape}")
    if np.fmin.reduce(column, initial=0) < 0 or np.fmax.reduce(column, initial=0) == np.inf:
        row = int(((column < 0) | np.isinf(column)).argmax())
        raise InputError(f"{name}[{row}] is {column[row]}; a time is finite and not negative")
    return column
