"""Lays slow links to the fewest services that account for them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

Link = tuple[str, str]
"""The caller's service and the callee's."""


def services_at_fault(
    slow: Mapping[Link, float], quick: Iterable[Link], inside: Collection[str] = ()
) -> dict[Link, str]:
    """`slow` weighs each slow link, and `inside` holds the services that are slow in their own code too.

    A service is at fault itself if it is slow towards most of its peers. Any other slow link is its callee's.
    """
    peers: dict[str, set[str]] = defaultdict(set)
    for caller, callee in (*slow, *quick):
        peers[caller].add(callee)
        peers[callee].add(caller)
    left, laid = dict(slow), {}

    def claim(service: str) -> tuple[bool, int, bool, float, str]:
        links = [link for link in left if service in link]
        slow_peers = {each for link in links for each in link if each != service}
        served = sum(left[link] for link in links if link[1] == service)
        is_at_fault = service in inside or (
            2 * len(slow_peers) > len(peers[service]) and len(slow_peers) + bool(served) > 1
        )
        return is_at_fault, len(slow_peers) + (service in inside), served > 0, served, service

    while left and (best := max(claim(service) for link in left for service in link))[0]:
        for link in [link for link in left if best[-1] in link]:
            laid[link] = best[-1]
            del left[link]
    return laid | {link: link[1] for link in left}
