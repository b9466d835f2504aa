"""How a class normally behaves: the profiles of some normal windows."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from statistics import median

from delagd.changes import numbers
from delagd.changes.profile import Profile, RpcProfile, SiteProfile
from delagd.changes.spread import typical_quantiles
from delagd.model.table import Floats, Measure, Site


class Baseline:
    """What any one of its windows did is normal, and how they differ from each other is allowed for as drift."""

    def __init__(self, profiles: Iterable[Profile]) -> None:
        self.profiles = tuple(profiles)
        self.windows = [each for each in self.profiles if each.rows]
        self._quantiles: dict[tuple[str, Measure], Floats | None] = {}

    @property
    def requests(self) -> int:
        return sum(each.requests for each in self.windows)

    @cached_property
    def latency(self) -> Floats:
        """The quantiles of a typical window."""
        return typical_quantiles([each.latency for each in self.windows if each.latency])

    @cached_property
    def sites(self) -> dict[Site, list[SiteProfile]]:
        """Each in the windows that reached it."""
        found = defaultdict(list)
        for window in self.windows:
            for each in window.sites:
                found[each.site].append(each)
        return dict(found)

    def rpc(self, rpc: str) -> list[RpcProfile]:
        return [window.rpcs[rpc] for window in self.windows if rpc in window.rpcs]

    def share(self, rpc: str) -> float:
        """Of the requests, those that call it."""
        return self.mean_over_windows([each.share for each in self.rpc(rpc)])

    def quantiles(self, rpc: str, measure: Measure) -> Floats | None:
        """In a typical window's requests that call the RPC."""
        if (rpc, measure) not in self._quantiles:
            spreads = [spread for each in self.rpc(rpc) if (spread := getattr(each, measure))]
            self._quantiles[rpc, measure] = typical_quantiles(spreads) if spreads else None
        return self._quantiles[rpc, measure]

    def typical(self, site: Site, figure: str) -> float:
        """A field of `SiteProfile`, in a typical window of those that reached the site; 0 if none did."""
        return float(median([getattr(each, figure) for each in self.sites.get(site, ())] or [0.0]))

    def mean_over_windows(self, figures: Sequence[float]) -> float:
        """Of figures from some of the windows, the others counting as 0."""
        return sum(figures) / len(self.windows)

    def release(self, now: Profile, service: str) -> str | None:
        """The service's commonest version of those that no window had. Nothing if none told its version."""
        known = {version for window in self.windows for version in window.versions.get(service, ())}
        new = {version: share for version, share in now.versions.get(service, {}).items() if version not in known}
        return max(new, key=new.__getitem__) if known and new else None


def baseline_problem(now: Profile, baseline: Baseline) -> str | None:
    """Why the two cannot be compared, as a sentence."""
    rows = sum(each.rows for each in baseline.windows)
    if not rows:
        return "The baseline holds no request of this class, so it cannot tell what changed."
    if rows < numbers.FEWEST_BASELINE_REQUESTS:
        return (
            f"The baseline holds only {rows} of the {numbers.FEWEST_BASELINE_REQUESTS} requests that it takes "
            "to tell what changed."
        )
    ours, theirs = now.rpcs.keys() - {now.root}, {rpc for each in baseline.windows for rpc in each.rpcs}
    if now.rows and not ours & theirs and (ours or now.root not in theirs) and not _is_same_root(now, baseline):
        return f"The baseline has none of this class's calls; its root is {baseline.windows[0].root}."
    return None


def _is_same_root(now: Profile, baseline: Baseline) -> bool:
    return bool(now.sites) and any(each.root == now.root and each.sites for each in baseline.windows)
