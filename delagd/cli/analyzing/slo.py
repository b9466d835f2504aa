"""The value of `--slo`: a duration or a percentile."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from delagd.errors import InputError
from delagd.model.duration import Duration
from delagd.model.table import RequestTable

_PERCENTILE = re.compile(r"p([0-9]{1,2}(?:\.[0-9]{1,9})?)")


@dataclass(frozen=True)
class Percentile:
    rank: float

    def of(self, tables: Sequence[RequestTable]) -> float:
        """Of the traffic that the tables' rows stand for together."""
        latency = np.concatenate([table.latency for table in tables])
        if not len(latency):
            return 0.0
        if all(table.weights is None for table in tables):
            return float(np.percentile(latency, self.rank))
        weights = np.concatenate([np.ones(len(table)) if table.weights is None else table.weights for table in tables])
        return float(np.percentile(latency, self.rank, weights=weights, method="inverted_cdf"))

    def __str__(self) -> str:
        return f"p{self.rank:.12g}"


def parse_slo(text: str) -> Duration | Percentile:
    written = text.strip().lower()
    if not written.startswith("p"):
        try:
            return Duration.parse(text)
        except InputError as error:
            raise InputError(f"--slo: {error}; or a percentile, such as p95") from None
    match = _PERCENTILE.fullmatch(written)
    if match is None or not float(match[1]):
        raise InputError(f"--slo: {text!r} is not a percentile above 0 and below 100; write p95 or p99.9")
    return Percentile(float(match[1]))
