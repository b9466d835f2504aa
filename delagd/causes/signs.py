"""Puts the one test to each place: a site's time a call and its number of calls, a service, and failures."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from delagd.causes import numbers
from delagd.causes.baseline import Baseline
from delagd.causes.evidence import at_most, evidence, find_rise, smoothed
from delagd.causes.profile import LATENCY, Column, Profile
from delagd.causes.spread import VALUES
from delagd.model.results import ChangeKind
from delagd.model.table import Site


@dataclass(frozen=True)
class Sign:
    """A place that costs more than in the baseline."""

    column: Column
    """What was tested."""
    site: Site
    """For a service, the site at which requests enter it."""
    kind: ChangeKind
    evidence: float
    cut: float
    """The least value in the column that is struck."""
    share: float
    """Of all requests, those that it strikes."""
    usual_share: float
    """Those that were beyond the cut in the baseline."""
    usual_ms: float = 0.0
    added_ms: float = 0.0
    """In a typical request that it strikes."""
    retried: bool = False
    """The added calls follow ones that failed."""
    service: str | None = None
    """The one at fault, once that is decided."""
    release: str | None = None

    @property
    def is_count(self) -> bool:
        """There are more calls or more waiting, and each call is as quick as ever."""
        return self.column.measure == "fan_out" or self.kind == "unhidden"

    @property
    def loss_ms(self) -> float:
        """In the mean request."""
        return self.added_ms * (self.share - self.usual_share * (self.kind == "share"))

    @property
    def strength(self) -> float:
        """1 is enough to name a service."""
        return (self.evidence - numbers.PRICE) / numbers.PROOF


class Pair:
    """A window beside its baseline."""

    def __init__(self, now: Profile, baseline: Baseline, common_factor: float = 1.0) -> None:
        self.now = now
        self.baseline = baseline
        self.before = baseline.whole
        self.drift = common_factor * (1 + numbers.DRIFT) - 1

    def floor_ms(self, site: Site, *, wide: bool = False) -> float:
        """A share of the usual latency of the requests that get as far as the site."""
        known = next((each for each in (site, *self.now.tree.above(site)) if each in self.before.sites), None)
        floor = numbers.WIDE_FLOOR if wide else numbers.FLOOR
        return floor * (self.before.at(known).latency_ms if known else self.before.spreads[LATENCY].median)

    def slower(self, column: Column, site: Site, least_ms: float, calls: float = 1.0) -> Sign | None:
        """In a column of times. A request has so many `calls` of that time."""
        now = self.now.spreads.get(column)
        if not now or not (rise := find_rise(now, self.baseline, column, least_ms / calls, self.drift)):
            return None
        before, reach = self.before.spreads[column], self.now.share(column)
        share, usual_share = float(now.share_from(rise.cut)), float(before.share_from(rise.cut))
        usual, struck = float(before.quantile((1 - usual_share) / 2)), now.median_from(rise.cut)
        kind: ChangeKind = "tail"
        if usual_share >= numbers.SELDOM and _are_one_path(before.median_from(rise.cut), struck, usual):
            kind = "share"
        elif rise.is_level:
            kind, share, usual, struck = "level", 1.0, before.median, now.median
        figures = share * reach, usual_share * reach, usual * calls, (struck - usual) * calls
        return Sign(column, site, kind, rise.evidence, rise.cut, *figures)

    def in_latency(self) -> Sign | None:
        root = Site(self.now.root)
        return self.slower(LATENCY, root, self.floor_ms(root, wide=True))

    def as_latency(self, sign: Sign) -> Sign:
        """What a sign proves of its requests, where its service is not at fault. They are taken for the slowest."""
        cut, usual_ms = float(self.now.spreads[LATENCY].quantile(1 - sign.share)), self.before.spreads[LATENCY].median
        figures = sign.share, sign.usual_share, usual_ms, sign.added_ms
        return Sign(LATENCY, Site(self.now.root), "tail", sign.evidence, cut, *figures)

    def over_slo(self, slo_ms: float, share: float) -> Sign | None:
        """However small a delay is, it matters if it makes this share more of the requests miss their SLO."""
        now, before = self.now.spreads[LATENCY], self.before.spreads[LATENCY]
        missing, usual = float(now.share_from(slo_ms)), float(before.share_from(slo_ms))
        if missing <= usual + share or now.median <= before.median:
            return None
        found = float(evidence(missing, now.sample_size(slo_ms), usual + share, before.sample_size(slo_ms)))
        cut = float(VALUES[VALUES.searchsorted(slo_ms)])
        return Sign(
            LATENCY, Site(self.now.root), "level", found, cut, 1.0, usual, before.median, now.median - before.median
        )

    def at_sites(self) -> Iterator[Sign]:
        """Time a call and the number of calls are judged apart: either is steadier than their product."""
        for site, now in self.now.sites.items():
            then, is_unanswered, signs = self.before.at(site), site in self.before.links, []
            if not is_unanswered:
                signs.append(self._more_calls(site) if site in self.before.sites else self._new_call(site))
            if is_unanswered or now.own_ms * then.calls > then.own_ms * now.calls:
                signs.append(self.slower(Column("a_call", site), site, self.floor_ms(site), now.calls))
            yield from filter(None, signs)

    def _more_calls(self, site: Site) -> Sign | None:
        column, here, then = Column("fan_out", site), self.now.at(site), self.before.at(site)
        caller = self.now.at(self.now.callers[site] or site)
        is_commoner = here.share * here.calls > then.share * then.calls
        # The calls into a service are counted at each link that leads there.
        if not is_commoner or not here.time_ms or not caller.calls or self.now.tree.is_entry(site):
            return None
        step_ms, now = caller.calls * here.time_ms / here.calls, self.now.spreads[column]
        rise = find_rise(now, self.baseline, column, self.floor_ms(site) / step_ms, numbers.UNSTEADY**0.5 - 1)
        if rise is None:
            return None
        before, reach = self.before.spreads[column], self.now.share(column)
        share, usual_share = float(now.share_from(rise.cut)), float(before.share_from(rise.cut))
        usual = float(before.quantile((1 - usual_share) / 2))
        kind: ChangeKind = "calls" if usual else "share" if usual_share >= numbers.SELDOM else "new_call"
        added = now.median_from(rise.cut) - usual
        retried = bool(usual) and here.troubled - then.troubled >= added * caller.calls * share / 2
        figures = share * reach, usual_share * reach, usual * step_ms, added * step_ms
        return Sign(column, site, kind, rise.evidence, rise.cut, *figures, retried)

    def _new_call(self, site: Site) -> Sign | None:
        """Only the first site that is new: all that it calls is new because of it."""
        caller, column, here = self.now.callers[site], Column("fan_out", site), self.now.at(site)
        before = self.before.spreads.get(Column("a_call", caller)) if caller else None
        if before is None or not self.before.complete or here.time_ms < self.floor_ms(site):
            return None
        now, cut = self.now.spreads[column], float(VALUES[1])
        size = before.sample_size(0)
        found = float(evidence(now.share_from(cut), now.sample_size(cut), at_most(smoothed(0, size)), size))
        usual_ms = self.replaced_ms(site)
        sign = Sign(column, site, "new_call", found, cut, here.share, 0.0, usual_ms, here.time_ms - usual_ms)
        return sign if found > numbers.PRICE and sign.added_ms >= self.floor_ms(site) else None

    def replaced_ms(self, link: Site) -> float:
        """The usual time of the calls in whose place a new link stands; 0 if its service gets more calls now."""
        return self.now.at(link).calls * self.before.usual_call_ms(self.now, link) if link.callee else 0.0

    def in_services(self) -> Iterator[Sign]:
        """However thinly a delay is spread over a service's sites."""
        entries: dict[str, Site] = {}
        for site in self.now.tree.beneath(Site(self.now.root)):
            if not site.callee and site in self.now.sites:
                entries.setdefault(self.now.service(site.rpc), site)
        for service, site in entries.items():
            least_ms, calls = self.floor_ms(site, wide=True), self.now.at(site).calls
            if sign := self.slower(Column("service", Site(service)), site, least_ms, calls):
                yield replace(sign, service=service)

    def in_times(self) -> list[Sign]:
        """Where a table has only cumulative times. A caller gains what its callee gains, and must not be blamed.

        Those that grew by the largest factor are the deepest. They are taken until the latency's gain is used up.
        """
        signs = [
            sign
            for column in self.now.columns
            if column.measure == "time" and column.site.rpc != self.now.root and (sign := self._in_time(column))
        ]
        levels = np.linspace(0, 1, 200, endpoint=False) + 1 / 400
        gains = self.now.spreads[LATENCY].quantile(levels) - self.before.spreads[LATENCY].quantile(levels)
        left, kept = float(np.maximum(gains, 0).mean()), []
        for sign in sorted(signs, key=lambda each: each.usual_ms / each.added_ms):
            if sign.loss_ms / 2 <= left:
                kept.append(sign)
                left -= sign.loss_ms
        return kept

    def _in_time(self, column: Column) -> Sign | None:
        now, least_ms = self.now.spreads[column], self.floor_ms(column.site)
        if column in self.before.spreads:
            return self.slower(column, column.site, least_ms)
        share, size = self.now.share(column), self.before.rows
        found = float(evidence(share, now.sample_size(0) / share, at_most(smoothed(0, size)), size))
        sign = Sign(column, column.site, "new_call", found, 0.0, share, 0.0, 0.0, now.median)
        return sign if found > numbers.PRICE and now.median >= least_ms and self.before.complete else None

    def failures(self) -> Iterator[Sign]:
        """By service, at the site where most of them begin. Failures that only moved are no change."""
        now, before = self.now, self.before
        by_service = defaultdict(list)
        for site in now.failures:
            by_service[before.answerer(site, now.services)].append(site)
        for service, sites in by_service.items():
            requests, witnesses = np.sum([now.failures[site] for site in sites], axis=0)
            share, usual_share = requests / now.requests, before.failed_in(service) / before.requests
            size, usual_size = witnesses / share, before.rows
            found = min(
                float(evidence(part, size, smoothed(at_most(whole), usual_size, 0.5), usual_size))
                for part, whole in ((share, usual_share), (now.failed / now.requests, before.failed / before.requests))
            )
            site = max(sites, key=lambda each: now.failures[each][0])
            if found > numbers.PRICE:
                yield Sign(LATENCY, site, "failures", found, 0.0, share, usual_share, service=service)


def _are_one_path(slow_then: float, slow_now: float, quick: float) -> bool:
    """The baseline had a slow path, well apart from the quick one, and it is as slow as ever."""
    return slow_then >= numbers.SEVERAL * quick and slow_now <= numbers.UNSTEADY * slow_then
