"""Lays slow links to the fewest services that account for them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

from delagd.changes import numbers

Link = tuple[str, str]
"""The caller's service and the callee's."""


def services_at_fault(
    delays: Mapping[Link, float], quick: Iterable[Link], inside: Collection[str] = ()
) -> dict[Link, str]:
    """`delays` are what the slow links add to a call. `inside` holds the services that are slow in their own code too.

    One fault delays its links alike, so a far smaller delay says nothing of who is to blame for a great one.
    """
    peers: dict[str, set[str]] = defaultdict(set)
    for caller, callee in (*delays, *quick):
        peers[caller].add(callee)
        peers[callee].add(caller)
    laid: dict[Link, str] = {}
    while left := {link: delay for link, delay in delays.items() if link not in laid}:
        least = min(max(left.values()), numbers.ALIKE_LINKS * max(left.values()))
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
