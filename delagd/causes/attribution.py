"""Which service is at fault for what a site gained, against the baseline or against healthy requests."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from delagd.causes import numbers
from delagd.model.table import CLIENT_SUFFIX, Site

Link = tuple[str, str]
"""The caller's service and the callee's."""


class Gain(NamedTuple):
    site: Site
    delay_ms: float
    """Of one call."""
    is_count: bool = False
    is_callees: bool = False
    """The callee brought the added calls about: they are retries, or only their spans are new."""
    strength: float = 0.0


def at_fault(gains: Sequence[Gain], sites: Iterable[Site], service: Callable[[str], str]) -> list[str]:
    """For each gain. More calls are the caller's doing, as a rule. `sites` are all that were seen."""

    def link(site: Site) -> Link:
        return service(site.rpc), service(site.callee or site.rpc)

    delays: dict[Link, float] = defaultdict(float)
    inside: dict[str, float] = defaultdict(float)
    for gain in (each for each in gains if not each.is_count):
        caller, callee = link(gain.site)
        if caller != callee:
            delays[caller, callee] = max(delays[caller, callee], gain.delay_ms)
        elif not gain.site.rpc.endswith(CLIENT_SUFFIX):
            inside[caller] += gain.strength
    links = [each for each in map(link, sites) if each[0] != each[1]]
    laid = _lay_links(delays, links, [each for each, strength in inside.items() if strength >= 1])
    return [
        link(each.site)[each.is_callees] if each.is_count else laid.get(link(each.site), service(each.site.rpc))
        for each in gains
    ]


def _lay_links(delays: Mapping[Link, float], links: Iterable[Link], inside: Collection[str]) -> dict[Link, str]:
    """To the fewest services that account for them. Those `inside` are slow in their own code too.

    One fault delays its links alike, so a far smaller delay says nothing of who is to blame for a great one.
    """
    peers: dict[str, set[str]] = defaultdict(set)
    for caller, callee in (*delays, *links):
        peers[caller].add(callee)
        peers[callee].add(caller)
    laid: dict[Link, str] = {}
    while left := {link: delay for link, delay in delays.items() if link not in laid}:
        least = min(max(left.values()), (1 - numbers.MOST) * max(left.values()))
        alike = {link: delay for link, delay in left.items() if delay >= least}
        laid |= _lay(alike, peers, {*inside, *laid.values()})
    return laid


def _lay(slow: Mapping[Link, float], peers: Mapping[str, set[str]], known: set[str]) -> dict[Link, str]:
    """A service is at fault itself if it is slow towards most of its peers. Any other slow link is its callee's."""
    left, laid = dict(slow), {}

    def claim(service: str) -> tuple[bool, int, bool, float, str]:
        links = [link for link in left if service in link]
        slow_peers = {each for link in links for each in link if each != service}
        served = sum(left[link] for link in links if link[1] == service)
        is_at_fault = service in known or (
            2 * len(slow_peers) > len(peers[service]) and len(slow_peers) + bool(served) > 1
        )
        return is_at_fault, len(slow_peers) + (service in known), served > 0, served, service

    while left and (best := max(claim(service) for link in left for service in link))[0]:
        for link in [link for link in left if best[-1] in link]:
            laid[link] = best[-1]
            del left[link]
    return laid | {link: link[1] for link in left}
