"""Names the sites of all blocks alike, and folds those that are past the limits."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from delagd.model.table import CLIENT_SUFFIX, Site
from delagd.traces.naming import OTHER, rpc_name
from delagd.traces.sites import ROOT, RawSite, Rpc
from delagd.traces.sparse_columns import Part, Piece

MOST_TARGETS = 200
"""Of a class. Those that take most time are kept, so that a rare but slow statement is among them."""


@dataclass(frozen=True)
class Catalog:
    pieces: dict[Site, list[Piece]]
    names: dict[Rpc, Rpc]
    """The column in which each RPC is counted."""
    edges: Counter[tuple[Site, Site]]
    callers: dict[Site, Site | None]
    requests: Counter[Rpc]
    """About how many reach each RPC but the root, before any is folded."""
    rare_spans: int
    """How many spans are of an RPC without a column of its own."""
    links: dict[Site, Site]


def list_sites(parts: Sequence[Part], root: Rpc, most_rpcs: int) -> Catalog:
    found: defaultdict[RawSite, list[Piece]] = defaultdict(list)
    for part in parts:
        for raw, (first, end) in zip(part.block.sites, pairwise(part.block.cell_bounds.tolist()), strict=True):
            found[raw].append(Piece(part, first, end))
    requests: Counter[Rpc] = Counter()
    for raw, stretches in found.items():
        if raw.rpc != ROOT:
            requests[raw.rpc] += sum(piece.end - piece.first for piece in stretches)
    names = _names(requests, root, most_rpcs)

    def named(raw: RawSite) -> Site:
        return Site(names[raw.rpc].name, names[raw.callee].name if raw.callee else "", raw.target, raw.target_kind)

    sites = {raw: named(raw) for raw in found}
    folded = _lightest({raw: found[raw] for raw in found if raw.target}, sites, MOST_TARGETS)
    folded |= _lightest({raw: found[raw] for raw in found if raw.callee}, sites, most_rpcs)
    sites = {raw: Site(site.rpc) if site in folded else site for raw, site in sites.items()}
    links = {raw: sites[link] for raw, link in _links(parts, found).items() if sites[link].callee}
    # A call that is refused never reaches its callee, and yet it is one more attempt at the same call.
    sites |= {raw: links[raw] for raw in links if 2 * _total(found[raw], "failed") > _total(found[raw], "calls")}

    pieces: dict[Site, list[Piece]] = {site: [] for site in sorted({*sites.values(), Site(root.name)}) if parts}
    for raw, site in sites.items():
        pieces[site] += found[raw]
    edges: Counter[tuple[Site, Site]] = Counter()
    for block, _ in parts:
        own = [sites[raw] for raw in block.sites]
        for above, below, count in block.edges:
            edges[own[above], own[below]] += count
    rare = [each for site, each in pieces.items() if site.rpc.removesuffix(CLIENT_SUFFIX).endswith(f":{OTHER}")]
    rare_spans = int(sum(_total(each, "calls") for each in rare))
    callers = _callers(list(pieces), edges, Site(root.name))
    return Catalog(pieces, names, edges, callers, requests, rare_spans, {named(raw): links[raw] for raw in links})


def _total(pieces: Iterable[Piece], measure: str) -> float:
    return sum(piece.total(measure) for piece in pieces)


def _links(parts: Iterable[Part], found: Mapping[RawSite, list[Piece]]) -> dict[RawSite, RawSite]:
    """By the site of a call without an answer: its commonest link, if one service answers most such calls."""
    answers: defaultdict[RawSite, Counter[RawSite]] = defaultdict(Counter)
    for block, _ in parts:
        for (unanswered, link), calls in block.answered.items():
            answers[unanswered][link] += calls
    links = {}
    for raw in heapq.nsmallest(MOST_TARGETS, answers, key=lambda each: (-answers[each].total(), each)):
        untraced = _total(found.get(raw, ()), "calls") - _total(found.get(raw, ()), "failed")
        services = {link.callee.service for link in answers[raw] if link.callee}
        if len(services) == 1 and answers[raw].total() > untraced and raw.rpc != ROOT:
            links[raw] = min(answers[raw], key=lambda link: (-answers[raw][link], link))
    return links


def _names(requests: Counter[Rpc], root: Rpc, most: int) -> dict[Rpc, Rpc]:
    """All but the `most` RPCs that occur in the most requests are counted as their service's other."""
    names = {rpc: rpc for rpc in requests} | {ROOT: root}
    for rpc in requests.keys() - heapq.nsmallest(most, requests, key=lambda rpc: (-requests[rpc], rpc)):
        names[rpc] = Rpc(rpc_name(rpc.service, OTHER, rpc.is_client), rpc.service)
    if len(set(names.values())) > 2 * most + 1:  # it is the services that have ids in their names
        other = Rpc(rpc_name(OTHER, OTHER, False), OTHER)
        names = {rpc: name if rpc in (name, ROOT) else other for rpc, name in names.items()}
    return names


def _lightest(found: Mapping[RawSite, list[Piece]], sites: Mapping[RawSite, Site], most: int) -> set[Site]:
    """All but the `most` sites that take the most time."""
    if len(found) <= most:
        return set()
    time: defaultdict[Site, float] = defaultdict(float)
    for raw, pieces in found.items():
        time[sites[raw]] += _total(pieces, "time")
    return time.keys() - heapq.nsmallest(most, time, key=lambda site: (-time[site], site))


def _callers(sites: Sequence[Site], edges: Counter[tuple[Site, Site]], root: Site) -> dict[Site, Site | None]:
    """A tree, grown from the root by the busiest edge that reaches a new site: recursion must not make a cycle."""
    below: defaultdict[Site, list[tuple[int, Site, Site]]] = defaultdict(list)
    for (caller, site), count in edges.items():
        below[caller].append((-count, site, caller))
    callers: dict[Site, Site | None] = {root: None}
    # A root that is itself a link hangs from the root's bare site.
    waiting = sorted(below[root] + [(0, site, root) for site in sites if site.rpc == root.rpc])
    while waiting:
        _, site, caller = heapq.heappop(waiting)
        if site not in callers:
            callers[site] = caller
            for edge in below[site]:
                heapq.heappush(waiting, edge)
    return {site: callers[site] for site in sites}
