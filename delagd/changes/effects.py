"""What a change does to each request of a window: whether it strikes it, and how long it would take without."""

from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from delagd.changes import numbers
from delagd.changes.baseline import Baseline
from delagd.changes.finding import site_of
from delagd.changes.sites import SiteColumns
from delagd.changes.spread import MEDIAN, at_same_rank, share_below, typical_quantiles
from delagd.model.results import Change
from delagd.model.table import Floats, Mask, Site

_CANDIDATE_CUTS = 2048
_TINY = 1e-9


@dataclass(frozen=True)
class Effect:
    change: Change
    struck: Mask
    excess: Floats
    """The latency that it adds to each request."""
    backoff: Floats
    """Of that, the pauses before retries, which lie in the caller's own time."""

    @property
    def site(self) -> Site:
        return site_of(self.change)

    @property
    def is_partial(self) -> bool:
        """It spares some requests that reach its site, so the window itself has a contrast."""
        return self.change.kind == "tail"


def effect_of(change: Change, columns: SiteColumns, baseline: Baseline) -> Effect:
    """Each struck request gets the baseline's value at the same rank, so that a site keeps its natural spread."""
    table, site = columns.table, site_of(change)
    if change.location == "unknown":
        values = table.latency if site.rpc == table.root else table.column(site.rpc, "time")
        values, usual = np.where(values > 0, values, np.nan), baseline.quantiles(site.rpc, "time")
        time, most = np.nan_to_num(values), table.latency
    elif change.kind in ("level", "tail"):
        values = columns.time_a_call(site)
        usual = typical_quantiles([each.time_a_call for each in baseline.sites[site]])
        time, most = np.nan_to_num(columns.own_time(site)), table.at(site, "critical_time")
    else:
        values = columns.fan_out(site)
        usual = typical_quantiles([each.fan_out for each in baseline.sites[site]]) if change.kind == "calls" else None
        time = most = columns.waited_for(site)
    struck, weights = ~np.isnan(values), np.ones(len(table)) if table.weights is None else table.weights
    kept = np.full(len(table), change.baseline_ms / change.now_ms)
    if usual is not None:
        if change.kind != "level":
            reached = slice(None) if struck.all() else struck
            unit_ms = max(time[reached].sum() / max(values[reached].sum(), _TINY), _TINY)
            least = (
                min(numbers.LEAST_LATENCY_SHARE * baseline.latency[MEDIAN], (change.now_ms - change.baseline_ms) / 2)
                / unit_ms
            )
            struck = values >= _least_struck(values[reached], weights[reached], usual + least)
        rows = np.flatnonzero(struck)
        kept[rows] = at_same_rank(values[rows], usual) / np.maximum(values[rows], _TINY)
    if change.kind == "tail":
        change = replace(change, now_ms=round(float(np.median(time[struck])), 3))
    change = replace(change, share=float(f"{table.count(struck) / table.count():.3g}"))
    gone, backoff = np.where(struck, 1 - np.minimum(kept, 1), 0.0), np.zeros(len(table))
    if change.location == "calls":  # every attempt but the first has a pause before it
        calls = columns.calls(site)
        backoff = table.at(site, "backoff") * np.minimum(gone * calls / np.maximum(calls - 1, 1), 1)
    return Effect(change, struck, np.where(struck, np.clip(time * gone, 0, most), 0.0) + backoff, backoff)


def _least_struck(values: Floats, weights: Floats, usual: Floats) -> float:
    """The value from which on most requests are ones that the baseline would not have had there."""
    total, high = weights.sum(), np.flatnonzero(values >= min(usual[0], values.max()))
    order = high[np.argsort(-values[high])]
    above = np.cumsum(weights[order])
    ends = np.flatnonzero(np.diff(values[order], append=-np.inf))
    ends = np.concatenate([ends[:_CANDIDATE_CUTS], ends[_CANDIDATE_CUTS :: len(ends) // _CANDIDATE_CUTS + 1]])
    cuts, shares = values[order[ends]], above[ends] / total
    expected = 1 - share_below(usual, cuts)
    spared = 1 - np.max(shares - expected)
    return float(cuts[np.argmax(shares - 2 * spared * expected)])
