"""What slow requests are compared with: the healthy ones of their window, or the baseline."""

from typing import NamedTuple, Protocol

import numpy as np

from delagd.analysis.callgraph import CallGraph
from delagd.analysis.samples import Sample, median, typical
from delagd.changes import Baseline
from delagd.model.table import Measure, Site


class AtSite(NamedTuple):
    share: float
    """Of the requests, those that reach the site. The other figures are theirs, and 0 if there are none."""
    calls: float
    own_ms: float
    time_ms: float


class Usual(Protocol):
    name: str
    """In words, to follow `than` or `in`."""

    def at(self, site: Site) -> AtSite: ...

    def median(self, rpc: str, measure: Measure, *, if_called: bool) -> float | None: ...

    def line(self, rpc: str) -> tuple[float | None, float | None]:
        """For the call tree: the mean number of calls, and the median time of the requests that make any."""


class InRows:
    name = "healthy requests"

    def __init__(self, graph: CallGraph, rows: Sample) -> None:
        self._graph = graph
        self._table = graph.table
        self._rows = rows

    def at(self, site: Site) -> AtSite:
        sites = self._graph.sites
        calls = sites.calls(site)
        rows = self._rows[calls[self._rows] > 0]
        own, time = (median(each[rows]) or 0.0 for each in (sites.own_time(site), self._table.at(site, "time")))
        return AtSite(len(rows) / max(len(self._rows), 1), typical(calls[rows]), own, time)

    def median(self, rpc: str, measure: Measure, *, if_called: bool) -> float | None:
        values = self._table.column(rpc, measure)[self._rows]
        return median(values[values > 0] if if_called and (values > 0).any() else values)

    def line(self, rpc: str) -> tuple[float | None, float | None]:
        table, rows = self._table, self._rows
        if not len(rows):
            return None, None
        if rpc == table.root:
            return 1.0, median(table.latency[rows])
        calls = table.column(rpc, "calls")[rows]
        return float(f"{calls.mean():.3g}"), median(table.column(rpc, "time")[rows[calls > 0]])


class InBaseline:
    name = "the baseline"

    def __init__(self, baseline: Baseline) -> None:
        self._baseline = baseline

    def at(self, site: Site) -> AtSite:
        baseline = self._baseline
        before, calls = baseline.sites.get(site, []), baseline.typical(site, "calls")
        own_ms = calls * float(np.median([each.time_a_call.median for each in before] or [0.0]))
        share = baseline.mean_over_windows([each.share for each in before])
        return AtSite(share, calls, own_ms, baseline.typical(site, "time_ms"))

    def median(self, rpc: str, measure: Measure, *, if_called: bool) -> float | None:
        before = self._baseline.rpc(rpc)
        medians = [spread.median for each in before if (spread := getattr(each, measure))]
        if before and not medians:
            return None
        is_seldom = not if_called and self._baseline.share(rpc) < 0.5
        return 0.0 if is_seldom or not before else round(float(np.median(medians)), 3)

    def line(self, rpc: str) -> tuple[float | None, float | None]:
        calls = self._baseline.mean_over_windows([each.mean_calls for each in self._baseline.rpc(rpc)])
        return float(f"{calls:.3g}"), self.median(rpc, "time", if_called=True) or None
