"""What spans tell of the kind of a delay: time before the callee began, failures, time-outs and back-off."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from delagd.model.table import Floats, Mask, SiteMeasure
from delagd.traces.arrays import Spans
from delagd.traces.batch import FAILED
from delagd.traces.families import latest_end
from delagd.traces.sites import Placement
from delagd.traces.timing import Timing


def signs(spans: Spans, placed: Placement, timing: Timing) -> dict[SiteMeasure, NDArray[Any]]:
    """By span, for the measures that are not 0 throughout."""
    linked, start = placed.callee >= 0, np.ascontiguousarray(spans["start"])
    lead = np.where(linked, start[placed.callee] - start, 0)
    lead[np.isnan(lead)] = 0
    failed = spans["flags"] & FAILED > 0
    failed |= linked & failed[placed.callee]
    cut_off = timing.cut_off | (linked & timing.cut_off[placed.callee])
    found: dict[SiteMeasure, NDArray[Any]] = {"lead": lead, "failed": failed, "cut_off": cut_off}
    if (in_vain := (failed | cut_off) & (timing.end > timing.begin)).any():
        found["backoff"] = _backoff(spans, placed, timing, in_vain)
    return {measure: values for measure, values in found.items() if values.any()}


def _backoff(spans: Spans, placed: Placement, timing: Timing, in_vain: Mask) -> Floats:
    """Counted at the later attempt. One that never reached its callee is at another site, but is the same call."""
    troubled = np.zeros(len(in_vain), dtype=bool)
    troubled[timing.waiter[in_vain]] = True
    calls = np.flatnonzero(troubled[np.maximum(timing.waiter, 0)] & (timing.end > timing.begin))
    waiter, begin, rpc, target = timing.waiter[calls], timing.begin[calls], placed.rpc[calls], spans["target"][calls]
    idle = np.maximum(begin - latest_end(waiter, begin, timing.end[calls]), 0)
    callee = np.where(placed.callee[calls] >= 0, placed.rpc[placed.callee[calls]], -1)
    order = np.lexsort((begin, target, rpc, waiter))
    before, after = order[:-1], order[1:]
    again = in_vain[calls[before]] & (waiter[before] == waiter[after])
    again &= (rpc[before] == rpc[after]) & (target[before] == target[after])
    again &= (callee[before] == callee[after]) | (np.minimum(callee[before], callee[after]) < 0)
    backoff = np.zeros(len(in_vain))
    backoff[calls[after[again]]] = idle[after[again]]
    return backoff
