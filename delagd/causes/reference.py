"""What slow requests are compared with: the healthy ones of their window, or the baseline."""

from collections import defaultdict
from typing import Protocol

from delagd.causes.baseline import Baseline
from delagd.causes.graph import CallGraph
from delagd.causes.profile import AtSite, Column
from delagd.causes.samples import SampledRows, median, typical
from delagd.model.table import Measure, Site


class Reference(Protocol):
    def at(self, site: Site) -> AtSite: ...

    def median(self, rpc: str, measure: Measure, *, if_called: bool) -> float | None: ...

    def line(self, rpc: str) -> tuple[float | None, float | None]:
        """For the call tree: the mean number of calls, and the median time of the requests that make any."""


class InRows:
    def __init__(self, graph: CallGraph, rows: SampledRows) -> None:
        self._graph = graph
        self._table = graph.table
        self._rows = rows

    def at(self, site: Site) -> AtSite:
        calls = self._graph.calls(site)
        rows = self._rows[calls[self._rows] > 0]
        own, time = (median(each[rows]) or 0.0 for each in (self._graph.own_time(site), self._table.at(site, "time")))
        return AtSite(len(rows) / max(len(self._rows), 1), typical(calls[rows]), own_ms=own, time_ms=time)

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
    def __init__(self, baseline: Baseline) -> None:
        self._before = baseline.whole
        self._calls = defaultdict[str, float](float)
        for site, each in self._before.sites.items():
            self._calls[site.rpc] += each.share * each.calls

    def at(self, site: Site) -> AtSite:
        figures, a_call = self._before.at(site), self._before.spreads.get(Column("a_call", site))
        return figures._replace(own_ms=figures.calls * a_call.median) if a_call else figures

    def median(self, rpc: str, measure: Measure, *, if_called: bool) -> float | None:
        called = self._before.share(Column("time", Site(rpc)))
        if not called or (not if_called and called < 0.5):
            return 0.0
        if (spread := self._before.spreads.get(Column(measure, Site(rpc)))) is None:
            return None
        return float(round(spread.median) if measure == "calls" else f"{spread.median:.3g}")

    def line(self, rpc: str) -> tuple[float | None, float | None]:
        calls = self._calls[rpc] or self._before.share(Column("time", Site(rpc)))
        return float(f"{calls:.3g}"), self.median(rpc, "time", if_called=True) or None
