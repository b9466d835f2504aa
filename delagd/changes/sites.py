"""Reads a table by site."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from delagd.model.table import Floats, RequestTable, Site

Rows = NDArray[np.intp] | slice
_ALL = slice(None)


class SiteTree:
    """Each site under the one that calls it most often."""

    def __init__(self, callers: Mapping[Site, Site | None]) -> None:
        self.callers = callers
        self._callees: dict[Site | None, list[Site]] = defaultdict(list)
        for site, caller in callers.items():
            if caller != site:
                self._callees[caller].append(site)

    def callees(self, site: Site | None) -> list[Site]:
        return self._callees.get(site, [])

    def beneath(self, site: Site) -> list[Site]:
        """Itself first. Calls may go round in circles."""
        found = [site]
        for each in found:
            found += [callee for callee in self.callees(each) if callee != site]
        return found

    def above(self, site: Site) -> Iterator[Site]:
        """Its caller first."""
        seen = {site}
        while (caller := self.callers.get(site)) is not None and caller not in seen:
            seen.add(site := caller)
            yield caller


class SiteColumns:
    """What each site did in each request. A site that a request did not reach has NaN for its rates."""

    def __init__(self, table: RequestTable) -> None:
        self.table = table
        self.tree = SiteTree(table.sites)
        self.root = Site(table.root)

    def service(self, rpc: str) -> str:
        return self.table.services.get(rpc) or rpc.partition(":")[0]

    def calls(self, site: Site, rows: Rows = _ALL) -> Floats:
        calls = self.table.at(site, "calls")[rows]
        return np.maximum(calls, 1.0) if site == self.root else calls

    def own_time(self, site: Site, rows: Rows = _ALL) -> Floats:
        """A pause before a retry belongs to the call that failed, not to the code that waits."""
        own, backoffs = self.table.at(site, "self_time")[rows], self.table.site_columns.get("backoff", {})
        for callee in self.tree.callees(site):
            if callee in backoffs:
                own = np.maximum(own - backoffs[callee][rows], 0.0)
        return own

    def time_a_call(self, site: Site) -> Floats:
        return _ratio(self.own_time(site), self.calls(site))

    def fan_out(self, site: Site, rows: Rows = _ALL) -> Floats:
        """Its calls for each of its caller's, so that what lies beneath a repeated call does not seem repeated."""
        calls, caller = self.calls(site, rows), self.tree.callers.get(site)
        callers = np.ones(len(calls)) if caller is None else np.maximum(self.calls(caller, rows), 1.0)
        return np.where(calls > 0, calls / callers, np.nan)

    def waited_for(self, site: Site) -> Floats:
        """The critical time at the site and beneath it."""
        return sum(
            (self.table.at(each, "critical_time") for each in self.tree.beneath(site)), np.zeros(len(self.table))
        )


def _ratio(part: Floats, whole: Floats) -> Floats:
    ratio: Floats = np.divide(part, whole, out=np.full(len(part), np.nan), where=whole > 0)
    return ratio
