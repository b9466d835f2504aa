"""Sets a window's requests against what changed: the causes that the changes make, and what would remain without."""

from collections import ChainMap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from delagd.causes import numbers
from delagd.causes.baseline import Baseline
from delagd.causes.blame import Blame, Cause, blame_effects
from delagd.causes.bounds import fit_floor, telling_columns
from delagd.causes.effects import Effect, effect_of, laid_to_zones
from delagd.causes.graph import CallGraph, ratio
from delagd.causes.merging import stall_together
from delagd.causes.reference import InBaseline
from delagd.causes.samples import sample
from delagd.causes.signs import Sign
from delagd.causes.tags import confine
from delagd.model.predicates import RANGE_TYPES, Predicate, matching_rows
from delagd.model.table import Floats, Mask, Measure, RequestTable, Site

Group = tuple[Effect, ...]
"""The changes that make one cause, the one that costs the most time first."""


class ChangedWindow:
    def __init__(self, graph: CallGraph, slo_ms: float, baseline: Baseline, signs: Sequence[Sign]) -> None:
        self.baseline = baseline
        self._graph = graph
        self._table = table = graph.table
        self._slo_ms = slo_ms
        self._violating = table.latency > slo_ms
        self.effects = laid_to_zones(graph, [effect_of(each, graph, baseline.whole) for each in signs])
        self.groups = _grouped(graph, self.effects)
        self._undone = table.latency - self.excess(self.effects)

    def excess(self, effects: Iterable[Effect]) -> Floats:
        """Failures and the latency as a whole hold what the sites hold, so they do not add to it."""
        at_sites, overall = np.zeros((2, len(self._table)))
        for each in effects:
            if each.sign.column.measure == "latency":
                overall = np.maximum(overall, each.excess)
            else:
                at_sites += each.excess
        return np.minimum(np.maximum(at_sites, overall), self._table.latency)

    def avoidable(self, group: Group) -> int:
        """The violations that would go if these changes alone were undone."""
        gone = self._violating & (self._table.latency - self.excess(group) <= self._slo_ms)
        return round(self._table.count(gone) * group[0].new_share)

    def made_to_violate(self, effects: Iterable[Effect]) -> Mask:
        """By these changes, with the others or without: either of two large ones would be enough."""
        added, slo_ms = self.excess(effects), self._slo_ms
        is_enough = (self._undone <= slo_ms) & (self._undone + added > slo_ms)
        return self._violating & ((self._table.latency - added <= slo_ms) | is_enough)

    def without_broad_changes(self) -> RequestTable:
        """What strikes every request at a site only pushes other sites' tails over the SLO. It must not be searched."""
        table, graph, broad = self._table, self._graph, [each for each in self.effects if not each.is_partial]
        if not broad:
            return table
        # Columns are built on demand, so they are not copied. A chain writes only to its first mapping.
        critical = ChainMap({}, cast(dict[Site, Floats], table.site_columns.get("critical_time", {})))
        for effect in (each for each in broad if each.location != "unknown"):
            sites = graph.tree.reached_from(effect.sign.site) if effect.sign.is_count else [effect.sign.site]
            sites = graph.by_service[effect.sign.column.site.rpc] if effect.is_whole else sites
            gone = np.nan_to_num(ratio(effect.excess, graph.total(map(graph.critical_time, sites))))
            for site in sites:
                critical[site] = table.at(site, "critical_time") * np.maximum(1 - gone, 0)
        columns = {**table.site_columns, "critical_time": critical}
        return replace(table, latency=table.latency - self.excess(broad), site_columns=columns)

    def causes(self, found: Sequence[Cause]) -> list[Cause]:
        """One for each group of changes, and those patterns of the search that would be there without them.

        A change that has no site cannot tell its requests, so the search's patterns stand for it.
        """
        marked = list(map(self.marked, found))
        causes = [each for each in marked if each.effects and each.effects[0].location == "unknown"]
        told = {each.effects for each in causes}
        causes += [cause for group in self.groups if group not in told and (cause := self._cause_of(group))]
        least = numbers.LITTLE * self._table.count(self._violating) * bool(causes)
        anyway, keys = self._undone > self._slo_ms, {each.blame.key for each in causes} - {None}
        return causes + [
            each
            for each in marked
            if not each.effects
            and each.blame.key not in keys
            and self._table.count(matching_rows(each.predicates, self._table) & anyway) >= least
        ]

    def marked(self, cause: Cause, *, broad: bool = False) -> Cause:
        """A pattern is a change's if most of its violations would go with that. `broad` changes count if asked."""
        hits = matching_rows(cause.predicates, self._table) & self._violating
        groups = [each for each in self.groups if broad or any(effect.is_partial for effect in each)]
        group = max(groups, key=lambda each: float(self.excess(each)[hits].sum()), default=None)
        struck = np.any([each.struck for each in group or ()], axis=0) & (self._undone <= self._slo_ms)
        if not group or 2 * self._table.count(hits & struck) <= self._table.count(hits):
            return cause
        # Without a call tree, one change may be a part of several causes.
        blame = cause.blame if group[0].location == "unknown" else blame_effects(self._graph, group)
        return replace(cause, blame=blame if group[0].sign.service else replace(blame, service=None), effects=group)

    def _cause_of(self, group: Group) -> Cause | None:
        table, hits = self._table, self.made_to_violate(group)
        all_hits = self._violating & (self._undone <= self._slo_ms)
        is_hopeless = self._violating.all() and not all_hits.any()
        if not is_hopeless and table.count(hits) <= numbers.LITTLE * table.count(all_hits):
            return None
        if not group[0].sign.service and not group[0].zone:
            return None
        found = blame_effects(self._graph, group)
        bound = self._bound(group, found, np.any([e.struck for e in group if e.sign.site in found.sites], axis=0))
        if bound is None or not (bound.matches(table) & self._violating).any():
            return None
        return Cause(tuple(confine(self._graph, [bound], found)), found, effects=group)

    def _bound(self, group: Group, found: Blame, struck: Mask) -> Predicate | None:
        """It sets the struck requests apart from the spared ones, and from what they would have been."""
        table = self._table
        slow, spared = sample(table, struck), sample(table, ~struck)
        if not len(slow):
            return None
        odds = min(table.count(~struck) / table.count(struck), 1 / numbers.LITTLE)
        weights = np.concatenate([np.full(len(slow), 1 / len(slow)), np.full(len(spared), odds / max(len(spared), 1))])
        offers = []
        for rpc, measure in self._columns(found):
            values = table.column(rpc, measure)
            before = self._without(group, rpc, measure, values)[slow]
            if fit := fit_floor(values[slow], np.concatenate([before, values[spared]]), weights):
                offers.append((RANGE_TYPES[measure](rpc, fit[0]), fit[1]))
        best = max((gain for _, gain in offers), default=0.0)
        # Where no value changed, as when calls no longer overlap, the requests are those that make the call.
        reached = RANGE_TYPES["calls"](found.culprits[0], 1) if found.culprits[0] in table.calls else None
        return next((bound for bound, gain in offers if gain >= numbers.NEARLY_ALL * best), reached)

    def _columns(self, found: Blame) -> Iterator[tuple[str, Measure]]:
        columns = list(telling_columns(self._graph, found))
        if found.location == "calls":
            columns.append((found.sites[0].rpc, "calls"))  # a refused call shows only at its caller
        if found.is_whole:
            sites = self._graph.by_service.get(found.service or "", [])
            columns = [*((rpc, "time") for rpc in found.slow_rpcs), *columns]
            columns += [(site.rpc, self._graph.own_measure(site.rpc)) for site in sites[: numbers.SEVERAL]]
        return (each for each in columns if each[0] in self._table.columns(each[1]))

    def _without(self, group: Group, rpc: str, measure: Measure, values: Floats) -> Floats:
        before = values.copy()
        for effect in group:
            site, sign = effect.sign.site, effect.sign
            if effect.is_whole:
                before -= effect.struck * values * (1 - effect.usual_ms / (effect.now_ms or 1))
            elif not sign.is_count:
                before -= effect.excess * (site.rpc == rpc and measure != "calls")
            elif rpc in (site.rpc, site.callee) and sign.kind != "unhidden":
                kept = sign.usual_ms / (sign.usual_ms + sign.added_ms) * (sign.kind == "calls")
                before -= effect.struck * (1 - kept) * self._table.at(site, measure)
                if sign.kind == "new_call":
                    # It may have taken the place of another call, which these requests no longer show.
                    usual = InBaseline(self.baseline).median(rpc, measure, if_called=False) or 0.0
                    before = np.maximum(before, np.minimum(values, usual))
        return np.maximum(np.rint(before) if measure == "calls" else before, 0)


def _grouped(graph: CallGraph, effects: Sequence[Effect]) -> list[Group]:
    """Changes in one service are one cause if they are its links, or strike the same requests or moments."""

    def is_seen_from_outside(sign: Sign) -> bool:
        """The service's own spans are lost or new, so nothing tells where in it the time went."""
        is_elsewhere = sign.service not in (None, graph.service(sign.site.rpc))
        return is_elsewhere and (not sign.site.callee or sign.kind == "new_call")

    def are_one(first: Effect, second: Effect) -> bool:
        if (first.sign.service, first.zone) != (second.sign.service, second.zone):
            return False
        smaller = min(np.count_nonzero(each.struck) for each in (first, second))
        either = np.count_nonzero(first.struck | second.struck)
        return bool(
            first.zone
            or all(each.sign.site.callee and each.location == "network" for each in (first, second))
            or any(each.is_whole or is_seen_from_outside(each.sign) for each in (first, second))
            or 2 * np.count_nonzero(first.struck & second.struck)
            >= (smaller if "failures" in (first.sign.kind, second.sign.kind) else either)
            or stall_together(graph.table, first.struck, second.struck)
        )

    groups: list[Group] = []
    for effect in effects:
        joined = [each for each in groups if any(are_one(other, effect) for other in each)]
        groups = [*(each for each in groups if each not in joined), (*(one for each in joined for one in each), effect)]
    return [tuple(sorted(each, key=lambda e: (e.sign.kind == "failures", -e.excess.sum()))) for each in groups]
