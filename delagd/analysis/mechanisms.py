"""Tells what kind of delay a cause is, from the marks that each kind leaves in spans."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from delagd.analysis import numbers
from delagd.analysis.callgraph import CallGraph
from delagd.analysis.culprits import Blame
from delagd.analysis.periods import Stretch, are_stalls, during
from delagd.analysis.samples import Sample, median, typical
from delagd.analysis.usual import Usual
from delagd.model.results import Mechanism
from delagd.model.table import Mask, Site


@dataclass
class Kind:
    """The mechanisms, with the figures that show them."""

    mechanisms: list[Mechanism] = field(default_factory=list)
    call: Site | None = None
    """The call that times out or is repeated."""
    limit_ms: float = 0.0
    attempts: float = 0.0
    backoff_ms: float = 0.0
    failed: bool = False
    """Spans say that attempts failed or were given up on."""
    lead_share: float = 0.0
    """Of a link's delay, the part before the callee's span starts."""
    paused_sites: int = 0


def kind_of(
    graph: CallGraph, blame: Blame, usual: Usual, slow: Sample, struck: Mask, found: Sequence[Stretch] | None
) -> Kind:
    kind = Kind()
    if blame.location == "unknown":
        return kind
    site = blame.sites[0]
    if found and are_stalls(graph.table, found, struck):
        kind.paused_sites = _stalled_sites(graph, blame, usual, found, slow)
    if blame.is_pause or kind.paused_sites > 1:
        kind.mechanisms.append("pause")
        return kind
    _find_trouble(graph, site, usual, slow, kind)
    if not kind.mechanisms:
        _find_extra_calls(graph, blame, usual, slow, kind)
    if not kind.mechanisms and blame.callee:
        _find_direction(graph, site, usual, slow, struck, kind)
    return kind


def _stalled_sites(graph: CallGraph, blame: Blame, usual: Usual, found: Sequence[Stretch], slow: Sample) -> int:
    """A queue holds requests at one place. A pause also holds those that were already inside, wherever they were."""
    table, sites = graph.table, graph.sites
    within = during(table, found)
    least_ms = (median(sites.own_time(blame.sites[0])[slow]) or 0.0) / 2
    odds = numbers.PERIOD_CONTRAST * within.sum() / max((~within).sum(), 1)
    held: Counter[Site | None] = Counter()
    for site in table.sites:
        if blame.service in (graph.service(site.rpc), graph.service(site.callee or site.rpc)):
            stalled = sites.own_time(site) >= least_ms + usual.at(site).own_ms
            inside, outside = (int(np.count_nonzero(stalled & rows)) for rows in (within, ~within))
            if inside > odds * outside:
                held[site if graph.service(site.rpc) == blame.service else None] += inside
    # Few requests are inside when a pause begins, so the other places count together.
    return len(held) if held.total() - max(held.values(), default=0) >= 2 else min(len(held), 1)


def _find_trouble(graph: CallGraph, site: Site, usual: Usual, slow: Sample, kind: Kind) -> None:
    """Time-outs and retries show at the call that leads to the slow site."""
    table = graph.table
    for call in (site, *graph.sites.tree.above(site)):
        failed, cut_off = (table.at(call, measure)[slow] for measure in ("failed", "cut_off"))
        troubled = slow[np.maximum(failed, cut_off) > 0]
        if 2 * len(troubled) < len(slow) or call == graph.sites.root:
            continue
        low, limit_ms, high = np.quantile(table.at(call, "longest")[troubled], [0.25, 0.5, 0.75])
        is_long = limit_ms >= 2 * usual.at(call).time_ms / max(usual.at(call).calls, 1)
        if is_long and high - low <= numbers.STEADY / 2 * limit_ms and "timeout" not in kind.mechanisms:
            kind.mechanisms.append("timeout")
            kind.call, kind.limit_ms = _as_call(graph, call), float(limit_ms)
        attempts, usual_calls = typical(graph.sites.calls(call)[troubled]), max(usual.at(call).calls, 1)
        if attempts >= usual_calls + 0.5 and typical(graph.sites.fan_out(call)[troubled]) >= 1.5:
            kind.mechanisms.append("retries")
            kind.call, kind.attempts, kind.failed = _as_call(graph, call), attempts - usual_calls + 1, True
            kind.backoff_ms = median(table.at(call, "backoff")[troubled]) or 0.0
            return


def _as_call(graph: CallGraph, site: Site) -> Site:
    """A server does not give up on itself: its caller does."""
    caller = graph.table.sites.get(site)
    is_served = caller is not None and graph.service(caller.rpc) != graph.service(site.rpc)
    return Site(caller.rpc, site.rpc) if caller and is_served else site


def _find_extra_calls(graph: CallGraph, blame: Blame, usual: Usual, slow: Sample, kind: Kind) -> None:
    tree, site = graph.sites.tree, blame.sites[0]
    reached = slow[graph.sites.calls(site)[slow] > 0]
    calls, before = typical(graph.sites.calls(site)[reached]), usual.at(site)
    if blame.location == "calls" and calls >= max(before.calls, 1) + 0.5:
        kind.call, kind.attempts = site, calls
        kind.mechanisms.append("more_calls")
        if before.calls and calls / before.calls < numbers.MANY_CALLS - 1 and _idles_more(graph, site, usual, reached):
            kind.mechanisms.append("retries")
        return
    # The call itself must be about as long as ever: a seldom-made call that got slow is no cache miss.
    own_ms = median(graph.sites.own_time(site)[reached]) or 0.0
    if before.own_ms and own_ms > 2 * before.own_ms:
        return
    for call in (site, *tree.above(site)):
        if usual.at(call).share <= numbers.SMALL_EXTRA and len(reached) >= numbers.MOST * len(slow):
            kind.call = call
    if kind.call:
        kind.mechanisms.append("rare_call")


def _idles_more(graph: CallGraph, site: Site, usual: Usual, rows: Sample) -> bool:
    """Pauses between the calls look like a back-off, though no span says that one failed."""
    caller = graph.table.sites.get(site)
    if caller is None:
        return False
    idle_ms = (median(graph.sites.own_time(caller)[rows]) or 0.0) - usual.at(caller).own_ms
    return idle_ms >= numbers.CULPRIT_SHARE * (median(graph.table.at(site, "time")[rows]) or 0.0)


def _find_direction(graph: CallGraph, link: Site, usual: Usual, slow: Sample, struck: Mask, kind: Kind) -> None:
    """Clocks differ between hosts, so the lead is compared with that of the spared requests, where there are any."""
    sites, lead = graph.sites, graph.table.at(link, "lead")
    reached = sites.calls(link) > 0
    rows, spared = slow[reached[slow]], reached & ~struck
    if link not in graph.table.site_columns.get("lead", {}) or not len(rows):
        return
    calls = sites.calls(link)
    usual_lead = (
        median(lead[spared] / calls[spared]) if spared.any() else usual.at(link).own_ms / 2 / calls[rows].mean()
    )
    added = sites.own_time(link)[rows] - usual.at(link).own_ms
    if (total := float(np.nansum(added))) > 0:
        kind.lead_share = min(1.0, max(0.0, float(np.nansum(lead[rows] - (usual_lead or 0.0) * calls[rows])) / total))
        kind.mechanisms += ["queueing"] * (kind.lead_share > 1 - numbers.MOST)
        kind.mechanisms += ["way_back"] * (kind.lead_share < numbers.MOST)
