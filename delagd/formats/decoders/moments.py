"""The `@timestamp` of a document, in microseconds since 1970."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from math import nan

import numpy as np

from delagd.model.table import Floats

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_FRACTION_DIGITS = 6
_EXPORTED = re.compile(r"(?:[0-9]{13}\.[0-9]{1,6}+ )++")


def moments(values: Sequence[str | float | None]) -> Floats:
    """Takes dates, and milliseconds as numbers or text; NaN for anything else."""
    with suppress(TypeError):
        if _EXPORTED.fullmatch(joined := " ".join([*values, ""])):  # type: ignore[list-item]
            parts = np.fromstring(joined.replace(".", " "), np.int64, sep=" ")
            if len(parts) == 2 * len(values):
                return parts[::2] * 1000.0 + parts[1::2] // 1000
    return np.array([_moment(value) for value in values], dtype=np.float64)


def _moment(value: str | float | None) -> float:
    if not isinstance(value, str):
        return nan if value is None else value * 1000
    whole, _, fraction = value.partition(".")
    try:
        if whole.isdigit():
            # The OpenTelemetry exporter writes the nanoseconds after the dot without their leading zeros.
            return float(whole) * 1000 + int(fraction[:_FRACTION_DIGITS] or 0) // 1000
        moment = datetime.fromisoformat(value)
    except ValueError:
        return nan
    return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH) // _MICROSECOND
