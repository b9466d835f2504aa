"""Follows each service through a window, so that evidence can add up over classes and windows."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from delagd.causes import numbers
from delagd.causes.changed import ChangedWindow
from delagd.causes.effects import Effect, failed_in
from delagd.causes.evidence import at_most, smoothed
from delagd.causes.graph import CallGraph
from delagd.causes.profile import LATENCY, Column
from delagd.causes.summary import values_of
from delagd.model.table import Floats, Mask, Site
from delagd.model.trails import Trail, Trouble


class Tracker:
    def __init__(self, graph: CallGraph, slo_ms: float, changed: ChangedWindow) -> None:
        self._graph = graph
        self._table = table = graph.table
        self._slo_ms = slo_ms
        self._changed = changed
        self._before = changed.baseline.whole
        self._start = np.zeros(len(table)) if table.start is None else table.start
        self._end = self._start + table.latency / 1000
        self._weights = np.ones(len(table)) if table.weights is None else table.weights
        usual = self._before.spreads.get(LATENCY)
        self._floor_ms = numbers.WIDE_FLOOR * usual.median if usual else 0.0
        # What a zone, the traffic or all services alike explain says nothing of any one service.
        unowned = [each.struck for each in changed.effects if each.sign.service is None]
        self._explained: Mask = np.logical_or.reduce([np.zeros(len(table), dtype=bool), *unowned])

    def trails(self) -> Iterator[Trail]:
        failing = (self._before.answerer(site, self._table.services) for site in self._graph.origins)
        named = (each.sign.service for each in self._changed.effects)
        for service in dict.fromkeys((*self._graph.by_service, *failing, *named, None)):
            effects = [each for each in self._changed.effects if each.sign.service == service]
            column = LATENCY if service is None else Column("service", Site(service))
            values = values_of(self._graph, column)
            reached = ~np.isnan(values)
            if slowing := [each for each in effects if each.sign.kind != "failures"]:
                yield self._named(service, slowing, reached)
            elif column in self._before.spreads:
                yield from self._unnamed(service, column, values)
            if service is not None:
                yield self._failures(service, reached, named=len(slowing) < len(effects))

    def _named(self, service: str | None, effects: Sequence[Effect], reached: Mask) -> Trail:
        struck = np.any([each.beyond for each in effects], axis=0)
        rows = (reached | struck) & ~self._graph.failed
        reach = self._table.count(rows) / (self._table.count(~self._graph.failed) or 1)
        usual = 1 - float(np.prod([1 - min(1.0, each.sign.usual_share / (reach or 1)) for each in effects]))
        harmed, added = self._changed.made_to_violate(effects), self._changed.excess(effects)
        return self._trail(service, "slowdown", True, usual, rows, struck | harmed, harmed, added)

    def _unnamed(self, service: str | None, column: Column, values: Floats) -> Iterator[Trail]:
        """One for requests beyond the baseline's tail, and one for those on its slow path, if it has one."""
        before, latency = self._before.spreads[column], self._table.latency
        rows, added = ~np.isnan(values) & ~self._graph.failed & ~self._explained, np.nan_to_num(values - before.median)
        slow_path = max(numbers.SEVERAL * before.median, before.median + self._floor_ms)
        has_slow_path = before.share_from(slow_path) > numbers.SELDOM
        for cut in (self._tail(column), slow_path) if has_slow_path else (self._tail(column),):
            struck, usual = values >= cut, float(before.share_from(cut))
            if service and struck.any():
                struck &= self._shows(service, added)
            harmed = struck & (latency > self._slo_ms) & (latency - added <= self._slo_ms)
            yield self._trail(service, "slowdown", False, usual, rows, struck, harmed, added, numbers.SELDOM)

    def _tail(self, column: Column) -> float:
        high = float(self._before.spreads[column].quantile(1 - numbers.SELDOM))
        return max(high + self._floor_ms, high * (1 + numbers.WIDE_FLOOR))

    def _shows(self, service: str, added: Floats) -> Mask:
        """The account must balance in each request: it waited for that time, and no span's time has only moved."""
        graph = self._graph
        waited: Mask = graph.total(map(graph.critical_time, graph.by_service[service])) >= added / 2
        return waited & (~self._of_another_shape | (self._table.latency >= self._tail(LATENCY)))

    @cached_property
    def _of_another_shape(self) -> Mask:
        """The requests with a site that the baseline lacks, or without one that most of its requests have."""
        graph, before = self._graph, self._before
        new = graph.total(graph.calls(site) for site in graph.awaited if site not in before.sites) > 0
        lacking = [graph.calls(site) == 0 for site, usual in before.sites.items() if usual.share >= 0.5]
        rows: Mask = np.logical_or.reduce([new, *lacking])
        return rows

    def _failures(self, service: str, reached: Mask, *, named: bool) -> Trail:
        before, struck = self._before, failed_in(self._graph, service, self._before)
        usual = before.failed_in(service) / before.requests / (before.share(Column("service", Site(service))) or 1)
        none = np.zeros(len(struck))
        return self._trail(service, "failures", named, min(usual, 1.0), reached | struck, struck, struck, none)

    def _trail(
        self,
        service: str | None,
        kind: Trouble,
        named: bool,
        usual: float,
        rows: Mask,
        struck: Mask,
        harmed: Mask,
        added: Floats,
        least_chance: float = 0.0,
    ) -> Trail:
        reach = self._before.share(Column("service", Site(service or ""))) or 1
        chance = max(least_chance, float(at_most(smoothed(usual, reach * self._before.rows))))
        times = self._start[rows], self._end[rows], self._weights[rows]
        return Trail(service, kind, named, chance, *times, struck[rows], harmed[rows], (added * struck)[rows], usual)
