"""What `analyze` is asked, and its answer for one table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from delagd.causes import Baseline, analyze, compare, summarize
from delagd.cli.analyzing.canary import Canary
from delagd.config.settings import DetectionSettings
from delagd.config.slo import LearnedSlo
from delagd.model.duration import Duration
from delagd.model.results import Result
from delagd.model.table import RequestTable


@dataclass(frozen=True)
class Question:
    detection: DetectionSettings
    canary: Canary | None = None

    def answer(
        self,
        table: RequestTable,
        slo: Duration,
        before: Sequence[RequestTable] | Baseline | None,
        name: str | None = None,
        gap: str | None = None,
    ) -> Result | None:
        """None if there is a canary, and no request met it. A percentile is that of the tables `before`, if any."""
        if self.canary:
            if (parts := self.canary.split(table)) is None:
                return None
            table, before = parts[0], parts[1:]
        tables = [each for each in before if len(each)] if isinstance(before, Sequence) else []
        baseline = Baseline(map(summarize, tables)) if isinstance(before, Sequence) else before
        slo_ms = slo.ms
        if isinstance(slo, LearnedSlo) and not slo:
            is_usable = tables and baseline and compare(summarize(table), baseline).baseline is not None
            slo_ms = _percentile(tables if is_usable else [table], slo.percentile)
        method, seed = self.detection.method, self.detection.seed
        return analyze(table, slo_ms, name=name, method=method, seed=seed, baseline=baseline, gap=gap)


def _percentile(tables: Sequence[RequestTable], rank: float) -> float:
    """Of the traffic that the tables' rows stand for together."""
    latency = np.concatenate([table.latency for table in tables])
    if not len(latency):
        return 0.0
    if all(table.weights is None for table in tables):
        return float(np.percentile(latency, rank))
    weights = np.concatenate([np.ones(len(table)) if table.weights is None else table.weights for table in tables])
    return float(np.percentile(latency, rank, weights=weights, method="inverted_cdf"))
