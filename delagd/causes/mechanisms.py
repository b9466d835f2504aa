"""Tells what kind of delay a cause is, from the marks that each kind leaves in spans."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from delagd.causes import numbers
from delagd.causes.blame import Blame
from delagd.causes.graph import CallGraph
from delagd.causes.periods import Interval, are_stalls, during
from delagd.causes.reference import Reference
from delagd.causes.samples import SampledRows, median, typical
from delagd.model.table import Mask, Site
from delagd.report.sentences import Marks


def marks_of(
    graph: CallGraph, blame: Blame, usual: Reference, slow: SampledRows, struck: Mask, found: Sequence[Interval] | None
) -> Marks:
    marks = Marks()
    if blame.location == "unknown" or blame.service is None:
        return marks
    site = blame.sites[0]
    stalls = found if found and are_stalls(graph.table, found, struck) else None
    if stalls and (blame.is_whole or _stalled_sites(graph, blame, usual, stalls, slow) > 1):
        marks.mechanisms.append("pause")
    elif not blame.is_whole:
        _find_trouble(graph, site, usual, slow, marks)
        if not marks.mechanisms and (site.callee or blame.service == graph.service(site.rpc)):
            _find_extra_calls(graph, blame, usual, slow, marks)
        if not marks.mechanisms and blame.callee:
            _find_direction(graph, site, usual, slow, struck, marks)
        if not marks.mechanisms and site.takes_a_connection:
            marks.mechanisms.append("pool")
    return marks


def _stalled_sites(
    graph: CallGraph, blame: Blame, usual: Reference, found: Sequence[Interval], slow: SampledRows
) -> int:
    """A queue holds requests at one place. A pause also holds those that were already inside, wherever they were."""
    table = graph.table
    within = during(table, found)
    least_ms = (median(graph.own_time(blame.sites[0])[slow]) or 0.0) / 2
    odds = numbers.CLEAR_CONTRAST * within.sum() / max((~within).sum(), 1)
    held: Counter[Site | None] = Counter()
    for site in table.sites:
        if blame.service in (graph.service(site.rpc), graph.service(site.callee or site.rpc)):
            stalled = graph.own_time(site) >= least_ms + usual.at(site).own_ms
            inside, outside = (int(np.count_nonzero(stalled & rows)) for rows in (within, ~within))
            if inside > odds * outside:
                held[site if graph.service(site.rpc) == blame.service else None] += inside
    # Few requests are inside when a pause begins, so the other places count together.
    return len(held) if held.total() - max(held.values(), default=0) >= 2 else min(len(held), 1)


def _find_trouble(graph: CallGraph, site: Site, usual: Reference, slow: SampledRows, marks: Marks) -> None:
    """Time-outs and retries show at the call that leads to the slow site."""
    table = graph.table
    for call in (site, *graph.tree.above(site)):
        troubled = slow[graph.troubled(call)[slow] > 0]
        if 2 * len(troubled) < len(slow) or call == graph.root:
            continue
        low, limit_ms, high = np.quantile(table.at(call, "longest")[troubled], [0.25, 0.5, 0.75])
        is_long = limit_ms >= 2 * usual.at(call).time_ms / max(usual.at(call).calls, 1)
        if is_long and high - low <= numbers.DRIFT / 2 * limit_ms and "timeout" not in marks.mechanisms:
            marks.mechanisms.append("timeout")
            marks.call, marks.limit_ms = _as_call(graph, call), float(limit_ms)
        attempts, usual_calls = typical(graph.calls(call)[troubled]), max(usual.at(call).calls, 1)
        if attempts >= usual_calls + 0.5 and typical(graph.fan_out(call)[troubled]) >= 1.5:
            marks.mechanisms.append("retries")
            marks.call, marks.attempts, marks.failed = _as_call(graph, call), attempts - usual_calls + 1, True
            marks.backoff_ms = median(table.at(call, "backoff")[troubled]) or 0.0
            return


def _as_call(graph: CallGraph, site: Site) -> Site:
    """A server does not give up on itself: its caller does."""
    caller = graph.table.sites.get(site)
    is_served = caller is not None and graph.service(caller.rpc) != graph.service(site.rpc)
    return Site(caller.rpc, site.rpc) if caller and is_served else site


def _find_extra_calls(graph: CallGraph, blame: Blame, usual: Reference, slow: SampledRows, marks: Marks) -> None:
    tree, site = graph.tree, blame.sites[0]
    reached = slow[graph.calls(site)[slow] > 0]
    calls, before = typical(graph.calls(site)[reached]), usual.at(site)
    if blame.location == "calls" and calls >= max(before.calls, 1) + 0.5:
        marks.call, marks.attempts = site, calls
        marks.call_ms = median(graph.whole_time(site)[reached] / graph.calls(site)[reached]) or 0.0
        marks.mechanisms.append("more_calls")
        if before.calls and calls / before.calls < numbers.SEVERAL + 1 and _idles_more(graph, site, usual, reached):
            marks.mechanisms.append("retries")
        return
    # The call itself must be about as long as ever: a seldom-made call that got slow is no cache miss.
    own_ms = median(graph.own_time(site)[reached]) or 0.0
    if before.own_ms and own_ms > 2 * before.own_ms:
        return
    for call in (site, *tree.above(site)):
        if usual.at(call).share <= numbers.LITTLE and len(reached) >= numbers.MOST * len(slow):
            marks.call = call
    if marks.call:
        marks.mechanisms.append("rare_call")


def _idles_more(graph: CallGraph, site: Site, usual: Reference, rows: SampledRows) -> bool:
    """Pauses between the calls look like a back-off, though no span says that one failed."""
    caller = graph.table.sites.get(site)
    if caller is None:
        return False
    idle_ms = (median(graph.own_time(caller)[rows]) or 0.0) - usual.at(caller).own_ms
    return idle_ms >= numbers.WIDE_FLOOR * (median(graph.table.at(site, "time")[rows]) or 0.0)


def _find_direction(
    graph: CallGraph, link: Site, usual: Reference, slow: SampledRows, struck: Mask, marks: Marks
) -> None:
    """Clocks differ between hosts, so the lead is compared with that of the spared requests, where there are any."""
    lead = graph.table.at(link, "lead")
    reached = graph.calls(link) > 0
    rows, spared = slow[reached[slow]], reached & ~struck
    if link not in graph.table.site_columns.get("lead", {}) or not len(rows):
        return
    calls = graph.calls(link)
    usual_lead = (
        median(lead[spared] / calls[spared]) if spared.any() else usual.at(link).own_ms / 2 / calls[rows].mean()
    )
    added = graph.own_time(link)[rows] - usual.at(link).own_ms
    if (total := float(np.nansum(added))) > 0:
        marks.lead_share = min(1.0, max(0.0, float(np.nansum(lead[rows] - (usual_lead or 0.0) * calls[rows])) / total))
        marks.mechanisms += ["queueing"] * (marks.lead_share > 1 - numbers.MOST)
        marks.mechanisms += ["way_back"] * (marks.lead_share < numbers.MOST)
