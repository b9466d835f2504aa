"""Looks at each site for a sign of change: a longer time, more calls, a new call, or one that is no longer hidden."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from delagd.changes import numbers
from delagd.changes.baseline import Baseline
from delagd.changes.profile import Profile, SiteProfile
from delagd.changes.shifts import Shift, evidence, find_shift
from delagd.changes.sites import SiteTree
from delagd.changes.spread import LEVELS, Spread, typical_quantiles
from delagd.model.results import ChangeKind
from delagd.model.table import Site


@dataclass(frozen=True)
class Sign:
    site: Site
    kind: ChangeKind
    evidence: float
    baseline_ms: float
    now_ms: float
    baseline_calls: float
    now_calls: float
    share: float
    """Of all requests, those that it strikes."""
    retried: bool = False
    """The added calls follow ones that failed."""

    @property
    def added_ms(self) -> float:
        """To the mean request."""
        return (self.now_ms - self.baseline_ms) * self.share


def signs_at_sites(now: Profile, baseline: Baseline) -> list[Sign]:
    search = _Search(now, baseline)
    signs = [sign for site in now.sites for sign in search.slower(site)]
    signs += [sign for site in now.sites for sign in search.new_call(site)]
    signs = [sign for sign in signs if sign.evidence > numbers.SITE_PRICE and search.matters(sign)]
    return signs + search.unhidden({sign.site for sign in signs})


def signs_in_times(now: Profile, baseline: Baseline) -> list[Sign]:
    """Where a table has only cumulative times. A caller gains what its callee gains, and must not be blamed for it."""
    signs, latency_ms = [], float(np.interp(0.5, LEVELS, baseline.latency))
    least = numbers.LEAST_LATENCY_SHARE * latency_ms
    for rpc, figures in now.rpcs.items():
        before = [each.time for each in baseline.rpc(rpc)]
        if rpc == now.root and now.latency:
            continue
        if before and (shift := find_shift(figures.time, before, least, numbers.LEAST_GROWTH)):
            usual, value, share = _struck(figures.time, before, shift)
            kind: ChangeKind = "level" if shift.is_level else "tail"
            signs.append(Sign(Site(rpc), kind, shift.evidence, usual, value, 1, 1, share * figures.share))
        elif not before and figures.time.median >= least and all(each.complete for each in baseline.windows):
            strength = _more_often(figures.share, figures.time.witnesses[0], 0.0, sum(w.rows for w in baseline.windows))
            signs.append(Sign(Site(rpc), "new_call", strength, 0.0, figures.time.median, 0, 1, figures.share))
    signs = [sign for sign in signs if sign.evidence > numbers.SITE_PRICE]
    signs.sort(key=lambda sign: (sign.baseline_ms / sign.now_ms, sign.now_ms))
    return _within_latency(signs, now, baseline)


def _within_latency(signs: list[Sign], now: Profile, baseline: Baseline) -> list[Sign]:
    """Those that grew by the largest factor are the deepest. They are taken until the latency's gain is used up."""
    if now.latency is None:
        return []
    gains = np.maximum(np.array(now.latency.quantiles) - baseline.latency, 0.0)
    left, kept = float(np.trapezoid(gains[:-1], LEVELS[:-1])), []
    for sign in signs:
        if sign.added_ms / 2 <= left:
            kept.append(sign)
            left -= sign.added_ms
    before = [each.latency for each in baseline.windows if each.latency]
    shift = None if kept else find_shift(now.latency, before, 0.0, 2 * numbers.LEAST_GROWTH)
    if shift and shift.evidence > numbers.SITE_PRICE:
        usual, value, share = _struck(now.latency, before, shift)
        kind: ChangeKind = "level" if shift.is_level else "tail"
        kept.append(Sign(Site(now.root), kind, shift.evidence, usual, value, 1, 1, share))
    return kept


class _Search:
    def __init__(self, now: Profile, baseline: Baseline) -> None:
        self._now = {each.site: each for each in now.sites}
        self._baseline = baseline
        self._tree = SiteTree({each.site: each.caller for each in now.sites})

    def _least_ms(self, site: Site) -> float:
        return numbers.LEAST_LATENCY_SHARE * self._baseline.typical(site, "latency_ms")

    def matters(self, sign: Sign) -> bool:
        """Not beside a far greater delay; nor if it runs beside what slowed its caller, and may only echo that."""
        now, typical = self._now[sign.site], self._baseline.typical
        if sign.now_ms - sign.baseline_ms < numbers.LEAST_LATENCY_SHARE * now.latency_ms:
            return False
        if sign.kind not in ("level", "tail") or now.caller not in self._now:
            return True
        gained_ms = now.own_ms - typical(sign.site, "own_ms")
        is_hidden = (
            now.critical_ms - typical(sign.site, "critical_ms") < gained_ms / 4 and now.critical_ms < now.own_ms / 4
        )
        fork = next((each for each in self._tree.above(sign.site) if len(self._tree.callees(each)) > 1), now.caller)
        return (
            not is_hidden or fork not in self._now or self._now[fork].time_ms - typical(fork, "time_ms") < gained_ms / 2
        )

    def slower(self, now: SiteProfile) -> Iterator[Sign]:
        """Time a call and the number of calls are judged apart: either is steadier than their product."""
        site, before = now.site, self._baseline.sites.get(now.site)
        if not before:
            return
        least_ms, usual_calls = self._least_ms(site), self._baseline.typical(site, "calls")
        times = [each.time_a_call for each in before]
        if shift := find_shift(now.time_a_call, times, least_ms / now.calls, numbers.LEAST_GROWTH):
            usual, value, share = _struck(now.time_a_call, times, shift)
            kind: ChangeKind = "level" if shift.is_level else "tail"
            figures = usual * now.calls, value * now.calls, usual_calls, now.calls
            yield Sign(site, kind, shift.evidence, *figures, share * now.share)
        fans = [each.fan_out for each in before]
        callers = self._now[now.caller].calls if now.caller in self._now else 1.0
        a_call_ms = now.time_ms / now.calls
        least = least_ms / max(a_call_ms * callers, least_ms / 1e6, 1e-9)
        if shift := find_shift(now.fan_out, fans, least, numbers.LEAST_CALLS_GROWTH):
            usual, value, share = _struck(now.fan_out, fans, shift)
            usual, value = usual * callers, value * callers
            retried = now.troubled - self._baseline.typical(site, "troubled") >= (value - usual) * share / 2
            figures = usual * a_call_ms, value * a_call_ms, usual, value
            yield Sign(site, "calls", shift.evidence, *figures, share * now.share, retried)

    def new_call(self, now: SiteProfile) -> Iterator[Sign]:
        """Another mix of requests also makes a call more often, but in place of others."""
        baseline, caller = self._baseline, now.caller
        if caller not in self._now or caller not in baseline.sites:
            return
        reached = {id(each): window for window in baseline.windows for each in window.sites if each.site == caller}
        pairs = [({each.site: each for each in window.sites}, window) for window in reached.values()]
        if now.site not in baseline.sites and not all(window.complete for _, window in pairs):
            return
        shares = [(sites[now.site].share if now.site in sites else 0.0) / sites[caller].share for sites, _ in pairs]
        counts = [sites[caller].fan_out.witnesses[0] for sites, _ in pairs]
        usual = float(np.average(shares, weights=counts))
        share = min(1.0, now.share / self._now[caller].share)
        busiest = max(usual, *(each - 1 / count for each, count in zip(shares, counts, strict=True)))
        lost_ms = sum(max(0.0, -self._gain_beneath(each)) for each in self._former_callees(caller) if each != now.site)
        added_ms = self._cost_ms(now) * (1 - usual / share) - lost_ms / share
        if usual > numbers.SELDOM_SHARE or added_ms < self._least_ms(caller):
            return
        if usual and self._displaces(now, share - usual):
            return
        strength = _more_often(share, now.fan_out.witnesses[0], busiest, sum(counts))
        yield Sign(now.site, "new_call", strength, now.time_ms - added_ms, now.time_ms, 0.0, now.calls, now.share)

    def _cost_ms(self, now: SiteProfile) -> float:
        """A call that was always made, but that nobody waited for, is new only as far as it is waited for now."""
        if now.site in self._baseline.sites or 2 * self._baseline.share(now.site.callee or now.site.rpc) < now.share:
            return now.time_ms
        beneath = (self._now[each] for each in self._tree.beneath(now.site))
        return sum(each.critical_ms * each.share for each in beneath) / now.share

    def _former_callees(self, caller: Site) -> list[Site]:
        return [site for site, before in self._baseline.sites.items() if before[-1].caller == caller]

    def _share_of_callers(self, site: Site, caller: Site) -> tuple[float, float]:
        """Of the caller's requests, those that reach the site: in the baseline, and now."""
        then = [sum(each.share for each in self._baseline.sites.get(one, ())) for one in (site, caller)]
        return then[0] / then[1], self._now[site].share / self._now[caller].share if site in self._now else 0.0

    def _gain_beneath(self, site: Site) -> float:
        """In one of its caller's requests, from being called more or less often."""
        caller = self._baseline.sites[site][-1].caller
        if caller is None:
            return 0.0
        then, now = self._share_of_callers(site, caller)
        return (now - then) * self._baseline.typical(site, "time_ms")

    def _displaces(self, now: SiteProfile, gained: float) -> bool:
        if now.caller is None:
            return False
        others = [self._share_of_callers(each, now.caller) for each in self._former_callees(now.caller)]
        return sum(max(0.0, then - share) for then, share in others) >= gained / 2

    def unhidden(self, changed: set[Site]) -> list[Sign]:
        """A call that takes as long as ever, but that its caller now waits for as well as for those beside it."""
        baseline, signs = self._baseline, []
        known = {site: each for site, each in self._now.items() if site in baseline.sites and each.own_ms > 0}

        def exposed_ms(site: Site) -> float:
            """In the mean request: the critical time that it gained, as its own time stands now."""
            was = baseline.typical(site, "critical_ms") / max(baseline.typical(site, "own_ms"), 1e-9)
            return known[site].share * (known[site].critical_ms - was * known[site].own_ms)

        exposed = {site: exposed_ms(site) for site in known}

        def beneath(site: Site) -> float:
            return sum(exposed.get(each, 0.0) for each in self._tree.beneath(site))

        for site, now in known.items():
            if now.caller not in known or exposed[site] <= 0 or changed.intersection(self._tree.beneath(site)):
                continue
            gained_ms = beneath(site) / now.share
            is_top = exposed[now.caller] < known[now.caller].share * known[now.caller].own_ms / 4
            # A call also comes out when the one beside it gets quicker, and that costs its caller nothing.
            caller_ms = known[now.caller].share * (known[now.caller].time_ms - baseline.typical(now.caller, "time_ms"))
            if (
                is_top
                and gained_ms >= self._least_ms(site)
                and min(beneath(now.caller), caller_ms) >= beneath(site) / 2
            ):
                usual_ms = sum(baseline.typical(each, "critical_ms") for each in self._tree.beneath(site))
                was, waited = (min(1.0, each / now.time_ms) for each in (usual_ms, usual_ms + gained_ms))
                count = sum(each.fan_out.witnesses[0] for each in baseline.sites[site])
                strength = _evidence(waited, now.fan_out.witnesses[0], was + numbers.LEAST_CALLS_GROWTH, count)
                figures = usual_ms, usual_ms + gained_ms, now.calls, now.calls
                signs.append(Sign(site, "unhidden", strength, *figures, now.share))
        return [sign for sign in signs if sign.evidence > numbers.SITE_PRICE]


def _more_often(share: float, witnesses: int, usual: float, usual_requests: float) -> float:
    allowed = numbers.NEW_CALL_FACTOR * (usual + 1 / (usual_requests + 1))
    return _evidence(share, witnesses / share, allowed, usual_requests)


def _evidence(*figures: float) -> float:
    return float(evidence(*np.array(figures)[:, None])[0])


def _struck(now: Spread, before: list[Spread], shift: Shift) -> tuple[float, float, float]:
    """The usual value, the typical one of the struck requests, and their share."""
    share = now.shares[shift.place]
    middle = int(np.searchsorted(LEVELS, 1 - share / 2, side="right")) - 1
    usual = float(np.interp(0.5, LEVELS, typical_quantiles(before)))
    return usual, now.quantiles[max(middle, shift.place)], share
