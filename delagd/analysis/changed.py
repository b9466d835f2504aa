"""Sets a window against its baseline: which causes are changes, and what the window would be without them."""

from collections import ChainMap
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import cast

import msgspec
import numpy as np

from delagd.analysis import numbers
from delagd.analysis.bounds import fit_floor, telling_columns
from delagd.analysis.callgraph import CallGraph
from delagd.analysis.causes import Cause
from delagd.analysis.culprits import Blame, blame_changes
from delagd.analysis.merging import group
from delagd.analysis.samples import median, sample, typical
from delagd.analysis.sentences import change_summary
from delagd.analysis.tags import confine, tags_of
from delagd.changes import Baseline, Effect, effect_of
from delagd.model.predicates import RANGE_TYPES, AttributePredicate, Predicate, matching_rows
from delagd.model.results import Change
from delagd.model.table import Floats, Mask, Measure, RequestTable, Site

Group = tuple[Effect, ...]


def excess(effects: Iterable[Effect], rows: int) -> Floats:
    return sum((each.excess for each in effects), np.zeros(rows))


class ChangedWindow:
    def __init__(self, graph: CallGraph, slo_ms: float, baseline: Baseline, changes: Sequence[Change]) -> None:
        self.baseline = baseline
        self.services = {each.service for each in changes}
        self._graph = graph
        self._table = table = graph.table
        self._slo_ms = slo_ms
        self._violating = table.latency > slo_ms
        self._effects = [effect_of(each, graph.sites, baseline) for each in changes]
        self._groups = group(graph, self._effects)
        self._undone = table.latency - excess(self._effects, len(table))

    def changes(self) -> tuple[Change, ...]:
        groups = {id(effect): each for each in self._groups for effect in each}
        counted = []
        for effect in self._effects:
            # One of several changes that make one cause shares in what they do together.
            shared = self._made_to_violate(groups[id(effect)]) & (effect.excess > 0)
            change = msgspec.structs.replace(effect.change, violations=round(self._table.count(shared)))
            counted.append(msgspec.structs.replace(change, summary=change_summary(change)))
        return tuple(counted)

    def without_broad_changes(self) -> RequestTable:
        """What strikes every request at a site only pushes other sites' tails over the SLO. It must not be searched."""
        table, broad = self._table, [each for each in self._effects if not each.is_partial]
        if not broad:
            return table
        sites = self._graph.sites
        # Columns are built on demand, so they are not copied. A chain writes only to its first mapping.
        critical = ChainMap({}, cast(dict[Site, Floats], table.site_columns.get("critical_time", {})))

        def lower(site: Site, by: Floats) -> None:
            critical[site] = np.maximum(critical.get(site, 0.0) - by, 0)

        for effect in broad if table.sites else ():
            if effect.change.location != "calls":
                lower(effect.site, effect.excess)
                continue
            total = sites.waited_for(effect.site)
            gone = np.divide(effect.excess - effect.backoff, total, out=np.zeros(len(table)), where=total > 0)
            for site in sites.tree.beneath(effect.site):
                lower(site, gone * table.at(site, "critical_time"))
            lower(table.sites[effect.site] or effect.site, effect.backoff)
        latency = np.maximum(table.latency - excess(broad, len(table)), 0)
        return replace(table, latency=latency, site_columns={**table.site_columns, "critical_time": critical})

    def causes(self, found: Sequence[Cause]) -> list[Cause]:
        """Of the patterns found without the broad changes, and one for each change that none of them stands for."""
        causes = [self._reworded(self.attributed(each, broad=False)) for each in found]
        for effects in self._groups:
            if all(each.effects is not effects for each in causes) and (cause := self._own_cause(effects)):
                causes.append(cause)
        least = numbers.SMALL_EXTRA * self._table.count(self._violating) * any(each.effects for each in causes)
        anyway = self._undone > self._slo_ms
        return [
            each
            for each in causes
            if each.effects or self._table.count(matching_rows(each.predicates, self._table) & anyway) >= least
        ]

    def attributed(self, cause: Cause, *, broad: bool = True, key: str | None = None) -> Cause:
        """A pattern is a change's if that holds most of its violations' delay, or strikes just those requests."""
        table, rows = self._table, matching_rows(cause.predicates, self._table)
        slow = sample(table, rows & self._violating)
        usual_ms = median(self._undone[sample(table, np.ones(len(table), dtype=bool))]) or 0.0
        best, most = cause, 0.0 if key else typical(self._undone[slow]) - usual_ms
        for effects in self._groups if len(slow) else ():
            is_partial = all(each.is_partial for each in effects)
            if not broad and not is_partial:
                continue
            found = replace(blame_changes(self._graph, effects, slow), is_pause=cause.blame.is_pause)
            added_ms = typical(excess(effects, len(table))[slow])
            if found.key == key is not None or (added_ms > max(most, 0.0) and self._is_near(cause, found)):
                best, most = replace(cause, blame=found, effects=effects), np.inf if found.key == key else added_ms
            elif is_partial and not best.effects and self._strikes_just(effects, rows):
                best = replace(cause, blame=found, effects=effects)
        return best

    def _strikes_just(self, effects: Group, rows: Mask) -> bool:
        """One fault can slow several sites, of which some were as slow for other reasons before."""
        struck = np.any([each.struck for each in effects], axis=0)
        both, either = (self._table.count(each & self._violating) for each in (struck & rows, struck | rows))
        return both >= numbers.KEPT_FIT * either

    def _is_near(self, cause: Cause, found: Blame) -> bool:
        """What strikes every request is in every pattern's requests, and is not thereby its cause."""
        named = {each.rpc for each in cause.predicates if not isinstance(each, AttributePredicate)}
        return found.service == cause.blame.service or bool(named & set(found.culprits)) or not named

    def _reworded(self, cause: Cause) -> Cause:
        """A changed cause has no bound on a call that did not get slower."""
        changed = {rpc for each in cause.effects for rpc in (each.site.rpc, each.site.callee)}
        ranges = [each for each in cause.predicates if not isinstance(each, AttributePredicate)]
        if not cause.effects or (ranges and all(each.rpc in changed for each in ranges)):
            return cause
        rows = matching_rows(cause.predicates, self._table) & (excess(cause.effects, len(self._table)) > 0)
        bound = self._bound(cause.effects, cause.blame, rows)
        return replace(cause, predicates=(bound, *tags_of(cause.predicates))) if bound else cause

    def _made_to_violate(self, effects: Group) -> Mask:
        """By these changes, with the others or without: either of two large ones would be enough."""
        added, slo_ms = excess(effects, len(self._table)), self._slo_ms
        is_enough = (self._undone <= slo_ms) & (self._undone + added > slo_ms)
        return self._violating & ((self._table.latency - added <= slo_ms) | is_enough)

    def _own_cause(self, effects: Group) -> Cause | None:
        table, hits = self._table, self._made_to_violate(effects)
        all_hits = self._violating & (self._undone <= self._slo_ms)
        is_hopeless = self._violating.all() and not all_hits.any()
        if not is_hopeless and table.count(hits) <= numbers.SMALL_EXTRA * table.count(all_hits):
            return None
        found = blame_changes(self._graph, effects, sample(table, hits if hits.any() else self._violating))
        bound = self._bound(
            effects, found, np.any([each.struck for each in effects if each.site in found.sites], axis=0)
        )
        if bound is None or not (bound.matches(table) & self._violating).any():
            return None
        return Cause(tuple(confine(self._graph, [bound], found)), found, effects=effects)

    def _bound(self, effects: Group, found: Blame, struck: Mask) -> Predicate | None:
        """It sets the struck requests apart from the spared ones, and from what they would have been."""
        table = self._table
        slow, spared = sample(table, struck), sample(table, ~struck)
        if not len(slow):
            return None
        offers = []
        for rpc, measure in telling_columns(self._graph, found):
            values = table.latency if rpc == table.root and not table.self_time else table.column(rpc, measure)
            before = self._before(effects, rpc, measure, values)[slow]
            odds = min(table.count(~struck) / table.count(struck), 1 / numbers.SMALL_EXTRA)
            weights = np.concatenate(
                [np.full(len(slow), 1 / len(slow)), np.full(len(spared), odds / max(len(spared), 1))]
            )
            if rpc in table.columns(measure) and (
                fit := fit_floor(values[slow], np.concatenate([before, values[spared]]), weights)
            ):
                offers.append((RANGE_TYPES[measure](rpc, fit[0]), fit[1]))
        best = max((gain for _, gain in offers), default=0.0)
        return next((bound for bound, gain in offers if gain >= numbers.KEPT_FIT * best), None) or self._reached(found)

    def _reached(self, found: Blame) -> Predicate | None:
        """Where no value changed, as when calls no longer overlap, the requests are those that make the call."""
        rpc = found.culprits[0]
        return RANGE_TYPES["calls"](rpc, 1) if rpc in self._table.calls else None

    def _before(self, effects: Group, rpc: str, measure: Measure, values: Floats) -> Floats:
        """The column without the changes."""
        table, before = self._table, values.copy()
        for effect in effects:
            site, change = effect.site, effect.change
            if change.location != "calls":
                before -= effect.excess * (site.rpc == rpc and measure != "calls")
            elif rpc in (site.rpc, site.callee) and change.kind != "unhidden":
                gone = 1 - change.baseline_calls / change.now_calls
                before -= effect.struck * gone * table.at(site, measure)
        return np.maximum(before, 0)
