"""How one class behaved in some windows, whatever its SLO. Its size does not grow with the traffic."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from delagd.causes import numbers
from delagd.causes.graph import SiteTree, service_of
from delagd.causes.spread import VALUES, Spreads
from delagd.model.table import Floats, Measure, Site

MOST_VALUES = 32
"""Of one tag in one service: the commonest."""
_Name = TypeVar("_Name")


class Column(NamedTuple):
    """A value that some requests have.

    - `a_call`, `whole`: a site's own time, and that with all beneath it, for each call.
    - `fan_out`: its calls for each of its caller's, wherever the caller is reached.
    - `service`: a service's own time for each call into it. `site.rpc` is the service.
    - `tag`: the latency of the requests with a tag. The site's fields are its service, key and value.
    - `time`, `self_time`, `calls`: those of an RPC, where it is called.
    """

    measure: Measure | Literal["latency", "a_call", "whole", "fan_out", "service", "tag"]
    site: Site


LATENCY = Column("latency", Site(""))


class AtSite(NamedTuple):
    """Times and calls are means over the requests that reach the site and do not fail."""

    share: float = 0.0
    """Of the requests that do not fail, those that reach it."""
    calls: float = 0.0
    troubled: float = 0.0
    own_ms: float = 0.0
    critical_ms: float = 0.0
    time_ms: float = 0.0
    log_latency: float = 0.0

    @property
    def latency_ms(self) -> float:
        """That of a typical request."""
        return float(np.expm1(self.log_latency))


_UNREACHED = AtSite()


@dataclass(frozen=True, eq=False)
class Profile:
    """Every figure is a sum, so that profiles merge."""

    root: str
    requests: float = 0.0
    """Of the whole traffic."""
    rows: int = 0
    """The requests that were read."""
    seconds: float = 0.0
    """From the first request to the last; 0 if that is unknown."""
    columns: Sequence[Column] = ()
    histograms: NDArray[np.float32] = field(default_factory=lambda: empty_histograms(0))
    """For each column, the counts and the witnesses of a `Spread`. Failed requests are left out."""
    callers: Mapping[Site, Site | None] = field(default_factory=dict)
    """The sites that requests wait for. Empty for a table without a call tree."""
    totals: Mapping[Site, Floats] = field(default_factory=dict)
    """The requests that reach each site, and then the sum over them of each further field of `AtSite`."""
    failures: Mapping[Site, Floats] = field(default_factory=dict)
    """The requests whose failure began at each site, and their witnesses."""
    services: Mapping[str, str] = field(default_factory=dict)
    """By RPC."""
    versions: Mapping[tuple[str, str], float] = field(default_factory=dict)
    """The requests that each service and version took part in."""
    complete: bool = True
    """False if there were more sites than are kept."""
    links: Mapping[Site, Site] = field(default_factory=dict)
    """As in a table."""

    @cached_property
    def spreads(self) -> Spreads[Column]:
        return Spreads(self.columns, self.histograms)

    @cached_property
    def failed(self) -> float:
        return sum(float(each[0]) for each in self.failures.values())

    def failed_in(self, service: str) -> float:
        """The requests whose failure began in the service, or on the way to it."""
        return sum(float(sums[0]) for site, sums in self.failures.items() if self.answerer(site, {}) == service)

    def answerer(self, site: Site, services: Mapping[str, str]) -> str:
        """Whose failure it is if the site fails. A call that is refused has no span of its callee's to tell that."""
        site = self.links.get(site, site)
        return service_of(site.callee or site.rpc, {**self.services, **services})

    def owner(self, site: Site) -> str:
        """A link is its callee's."""
        return self.service(site.callee or site.rpc)

    @cached_property
    def sites(self) -> dict[Site, AtSite]:
        served = self.requests - self.failed
        return {
            site: AtSite(min(1.0, float(sums[0]) / served), *(sums[1:] / sums[0]).tolist())
            for site, sums in self.totals.items()
        }

    @cached_property
    def tree(self) -> SiteTree:
        return SiteTree(self.callers)

    def at(self, site: Site) -> AtSite:
        return self.sites.get(site, _UNREACHED)

    def share(self, column: Column) -> float:
        """Of the requests that do not fail, those that have a value."""
        return self.spreads[column].total / self.spreads[LATENCY].total if column in self.spreads else 0.0

    def service(self, rpc: str) -> str:
        return service_of(rpc, self.services)

    def renamed(self, names: Mapping[str, str]) -> "Profile":
        """With new names for some RPCs."""

        def moved(site: Site) -> Site:
            return site._replace(rpc=names.get(site.rpc, site.rpc), callee=names.get(site.callee, site.callee))

        return replace(
            self,
            root=names.get(self.root, self.root),
            columns=[Column(measure, moved(site)) for measure, site in self.columns],
            callers={moved(site): caller and moved(caller) for site, caller in self.callers.items()},
            totals={moved(site): sums for site, sums in self.totals.items()},
            failures={moved(site): sums for site, sums in self.failures.items()},
            services={names.get(rpc, rpc): service for rpc, service in self.services.items()},
            links={moved(site): moved(link) for site, link in self.links.items()},
        )

    def usual_call_ms(self, now: "Profile", link: Site) -> float:
        """Of a call into the link's service, answered or not. 0 if that service gets more calls `now`."""
        links, services = {**self.links, **now.links}, {**self.services, **now.services}

        def calls_and_time(profile: Profile) -> tuple[float, float]:
            callees = {site: links.get(site, site).callee for site in profile.sites}
            service = service_of(link.callee, services)
            alike = [profile.at(site) for site, rpc in callees.items() if rpc and service_of(rpc, services) == service]
            return sum(e.share * (e.calls - e.troubled) for e in alike), sum(e.share * e.time_ms for e in alike)

        (calls, _), (usual_calls, usual_ms) = calls_and_time(now), calls_and_time(self)
        return usual_ms / usual_calls if calls < (1 + numbers.DRIFT) * usual_calls else 0.0

    def unanswered(self, sites: Iterable[Site], others: Collection[Site]) -> "Profile":
        """As if no span had answered the calls at these sites, which then hold the whole time of their links.

        The `others` only look like such calls.
        """
        wholes = {Column("a_call", site): Column("whole", self.links[site]) for site in sites if site in self.links}
        added = {new: self.columns.index(old) for new, old in wholes.items() if old in self.spreads}
        kept = {column: place for place, column in enumerate(self.columns)} | added
        links = {site: link for site, link in self.links.items() if site not in others}
        return replace(self, columns=list(kept), histograms=self.histograms[list(kept.values())], links=links)


def empty_histograms(columns: int) -> NDArray[np.float32]:
    return np.zeros((columns, 2, len(VALUES)), dtype=np.float32)


def merge(profiles: Sequence[Profile]) -> Profile:
    """The profile of all their requests together. Where they disagree on the root or a caller, the last one counts."""
    if len(profiles) == 1:
        return profiles[0]
    places = {column: place for place, column in enumerate(dict.fromkeys(c for p in profiles for c in p.columns))}
    histograms = empty_histograms(len(places))
    for profile in profiles:
        histograms[[places[column] for column in profile.columns]] += profile.histograms
    busy, kept = [each for each in profiles if each.rows], _within_limits(places, histograms)
    callers = {site: caller for each in busy for site, caller in each.callers.items()}
    # A window in which no request made a call has no column for it, and so none of its zeros.
    for site, caller in callers.items():
        own, callers_own = places.get(Column("fan_out", site)), places.get(Column("a_call", caller or site))
        if own is not None and callers_own is not None and any(site not in each.totals for each in busy):
            histograms[own, :, 0] += np.maximum(histograms[callers_own].sum(axis=1) - histograms[own].sum(axis=1), 0)
    return Profile(
        root=(busy or profiles)[-1].root if profiles else "",
        requests=sum(each.requests for each in busy),
        rows=sum(each.rows for each in busy),
        seconds=sum(each.seconds for each in busy) * all(each.seconds for each in busy),
        columns=kept,
        histograms=histograms if len(kept) == len(places) else histograms[[places[each] for each in kept]],
        callers=callers,
        totals=_added([each.totals for each in busy]),
        failures=_added([each.failures for each in busy]),
        services={rpc: service for each in busy for rpc, service in each.services.items()},
        versions=_added([each.versions for each in busy]),
        complete=all(each.complete for each in busy),
        links={site: link for each in busy for site, link in each.links.items()},
    )


def _within_limits(places: Mapping[Column, int], histograms: NDArray[np.float32]) -> list[Column]:
    """A tag may hold ids, of which each window has others."""
    by_tag = defaultdict(list)
    for column in (each for each in places if each.measure == "tag"):
        by_tag[column.site[:2]].append(column)
    rare = {
        column
        for columns in by_tag.values()
        for column in sorted(columns, key=lambda each: histograms[places[each], 0].sum())[:-MOST_VALUES]
    }
    return [each for each in places if each not in rare]


_Sum = TypeVar("_Sum", float, Floats)


def _added(parts: Sequence[Mapping[_Name, _Sum]]) -> dict[_Name, _Sum]:
    sums: dict[_Name, _Sum] = {}
    for part in parts:
        for name, value in part.items():
            sums[name] = sums[name] + value if name in sums else value
    return sums
