"""How many spans a sampled one stands for, by OpenTelemetry's threshold in its trace state."""

import re

import numpy as np

from delagd.model.table import Floats
from delagd.traces.batch import Coded

_THRESHOLD = re.compile(r"(?:^|,)\s*ot=(?:[^,;]*;)*?th:([0-9a-f]{1,14})\s*(?:[;,]|$)")


def weights(trace_states: Coded) -> Floats | None:
    """None if every span stands for itself alone."""
    each = np.array([_weight(state) for state in trace_states.texts])
    return each[trace_states.codes] if (each != 1).any() else None


def _weight(trace_state: str) -> float:
    """The threshold is the share of traces that is dropped, as the digits of a hexadecimal fraction."""
    match = _THRESHOLD.search(trace_state)
    if match is None:
        return 1.0
    whole: int = 16 ** len(match[1])
    return whole / (whole - int(match[1], 16))
