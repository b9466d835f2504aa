"""The account must balance: what a site gained must show in its requests, or time has only moved between spans."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from delagd.causes import numbers
from delagd.causes.evidence import evidence, plain_evidence, smoothed
from delagd.causes.profile import Column, Profile
from delagd.causes.signs import Pair, Sign
from delagd.model.table import Site


def renamed_rpcs(now: Profile, before: Profile) -> dict[str, str]:
    """The new name of each RPC that is gone, where as many new ones do the same thing as often."""
    if not now.sites or not before.sites:
        return {}
    names = {before.root: now.root} if before.root != now.root else {}
    old, new = _only_in(before, now), _only_in(now, before)
    for work in (each for each in old if len(old[each]) == len(new.get(each, ()))):
        for (was, calls_then), (is_now, calls_now) in zip(sorted(old[work]), sorted(new[work]), strict=True):
            if max(calls_then, calls_now) <= numbers.UNSTEADY * min(calls_then, calls_now):
                names[was] = is_now
    return names


def _only_in(one: Profile, other: Profile) -> dict[object, list[tuple[str, float]]]:
    """The RPCs that the other lacks, with their calls in the mean request, by what they do."""
    known = {one.root, *(site.rpc for site in other.callers)}
    sites = defaultdict(list)
    for site in one.sites:
        if site.rpc not in known and one.at(site).share * one.rows >= numbers.SEVERAL:
            sites[site.rpc].append(site)
    found = defaultdict[object, list[tuple[str, float]]](list)
    for rpc, own in sites.items():
        places = frozenset(
            (one.owner(site), site.target, one.tree.is_entry(site), not one.tree.callees(site)) for site in own
        )
        found[one.service(rpc), places].append((rpc, sum(one.at(site).share * one.at(site).calls for site in own)))
    return found


class Balance:
    """A site is steady if requests reach it as they did. The others belong to the nearest steady site above them."""

    def __init__(self, pair: Pair, renamed: Iterable[str]) -> None:
        self._pair = pair
        self._now, self._before = now, before = pair.now, pair.before
        self._root = Site(now.root)
        self._anchors = {self._root: self._root}
        self.lost: list[Site] = []
        """The sites that are clearly gone, or that every request reached and now some do not."""
        for site in before.tree.beneath(self._root)[1:]:
            anchor = self._anchors[before.callers[site] or self._root]
            is_rarer = self._is_rarer(site, anchor, now, before)
            self._anchors[site] = anchor if is_rarer or site not in now.sites else site
            was_always = before.at(site).share >= (1 - numbers.FLOOR) * before.at(anchor).share
            # A call that fails makes no calls of its own.
            is_cut_short = now.at(anchor).troubled > before.at(anchor).troubled + numbers.FLOOR
            if is_rarer and (was_always or site not in now.callers) and not is_cut_short and now.complete:
                self.lost.append(site)
        for site in now.tree.beneath(self._root):
            self._anchors.setdefault(site, self._anchors[now.callers.get(site) or self._root])
        unknown = [site for site in now.sites if site not in before.callers and before.complete]
        self.added = [site for site in unknown if self._is_rarer(site, self.anchor(site), before, now)]
        # Where some spans are seen to be lost, others between them and the root may be too.
        sites = [*self.added, *map(self.anchor, self.added), *self.lost]
        sites += [caller for site in self.lost for caller in before.tree.above(site)]
        changed = (*renamed, *(rpc for site in sites for rpc in site[:2] if rpc))
        self._disturbed = {each.service(rpc) for rpc in changed for each in (now, before)}

    @staticmethod
    def _is_rarer(site: Site, anchor: Site, one: Profile, other: Profile) -> bool:
        """Among the requests that reach the anchor, it is clearly rarer in the one than in the other."""
        few, many = (min(1, each.at(site).share / (each.at(anchor).share or 1)) for each in (one, other))
        sizes = [each.at(anchor).share * each.rows for each in (one, other)]
        if not all(sizes) or few >= (1 - numbers.FLOOR) * many:
            return False
        return bool(evidence(many, sizes[1], smoothed(few, sizes[0]), sizes[0]) > numbers.PRICE)

    def anchor(self, site: Site) -> Site:
        return self._anchors.get(site, self._root)

    def gain_ms(self, site: Site, anchor: Site | None = None) -> float:
        """The critical time that it adds to the mean request, if requests reached the anchor as often as now."""
        now, before, anchor = self._now, self._before, anchor or self.anchor(site)
        usual_share = before.at(site).share * now.at(anchor).share / (before.at(anchor).share or 1)
        return now.at(site).critical_ms * now.at(site).share - before.at(site).critical_ms * usual_share

    def kept(self, sign: Sign) -> Sign | None:
        """The sign, unless its time may only have moved there, and the spans around it are no longer than before.

        That may be if the sites beside it lost as much, or if spans have come or gone in its service.
        """
        now, site = self._now, sign.site
        anchor, own = self.anchor(site), [site]
        if sign.is_count:
            is_new = site not in self._before.sites
            anchor = self.anchor(now.callers.get(site) or site)
            own = [each for each in now.tree.reached_from(site) if not is_new or each not in self._before.sites]
        net_ms = sum(self.gain_ms(each, anchor) for each in own)
        net_ms -= sum(map(self._slower_ms, own)) if sign.is_count and not sign.retried else 0.0
        net_ms += sum(min(0.0, self.gain_ms(each)) for each in self._around(site, anchor).difference(own))
        if net_ms < sign.loss_ms / 2 and net_ms < self._pair.floor_ms(site) * sign.share:
            return None
        waited_ms = min(sign.added_ms, net_ms / sign.share)  # a caller that times out does not wait for it all
        is_in_doubt = net_ms < sign.loss_ms / 2 or self.is_disturbed(site) or self.anchor(site) != site
        if is_in_doubt and not self.shows(waited_ms, anchor):
            return None
        if sign.kind == "new_call":
            return replace(sign, usual_ms=sign.usual_ms + sign.added_ms - waited_ms, added_ms=waited_ms)
        return sign

    def _slower_ms(self, site: Site) -> float:
        """The part of its gain that comes from slower calls, and not from their number."""
        now, before = self._now.at(site), self._before.at(site)
        usual_ms = before.critical_ms * now.calls / before.calls if before.calls else now.critical_ms
        return now.share * max(0.0, now.critical_ms - usual_ms)

    def _around(self, site: Site, anchor: Site) -> set[Site]:
        """The sites from which time can have moved to this one: its caller, its callees, and unsteady ones nearby."""
        now, before = self._now, self._before
        caller = next((each for each in now.tree.above(site) if each in before.sites), site)
        nearby = {each for each in before.tree.beneath(caller) if self.anchor(each) == anchor}
        # What a lost span called is put under the root, where its time is hidden by the call that leads to it.
        hidden = {each for lost in nearby.intersection(self.lost) for each in before.tree.beneath(lost)}
        return {anchor, self.anchor(now.callers.get(site) or site), *now.tree.callees(site), *nearby, *hidden}

    def is_disturbed(self, site: Site) -> bool:
        return self._now.service(site.rpc) in self._disturbed

    def shows(self, delay_ms: float, site: Site) -> bool:
        """The spans around the site grew by half the delay, up to the first in a service with the same spans."""
        spans = [each for each in (site, *self._now.tree.above(site)) if self.anchor(each) == each]
        last = next((place for place, each in enumerate(spans) if place and not self.is_disturbed(each)), len(spans))
        return all(self._has_grown(each, delay_ms / 2) for each in spans[: last + 1])

    def _has_grown(self, site: Site, least_ms: float) -> bool:
        now, before = (each.spreads.get(Column("whole", site)) for each in (self._now, self._before))
        if now is None or before is None:
            return True
        least_ms /= self._now.at(site).calls
        return plain_evidence(now, before, least_ms, numbers.DRIFT) >= numbers.PROOF

    def has_moved(self, sign: Sign) -> bool:
        """Its caller, or what it calls, lost the time that it gained."""
        others = [self._now.callers.get(sign.site), *self._now.tree.callees(sign.site)]
        lost_ms = sum(
            self._now.at(each).share * (self._before.at(each).own_ms - self._now.at(each).own_ms)
            for each in others
            if each and each in self._before.sites
        )
        return lost_ms >= sign.loss_ms / 2

    def of_service(self, whole: Sign) -> float:
        """What the service's own sites gained, less what went missing beneath them, if its spans show that."""
        service = self._now.service(whole.site.rpc)
        if not self.shows(whole.added_ms, whole.site):
            return 0.0
        links = {site: self._before.links[site] for site in self._now.sites if site in self._before.links}
        elsewhere = {*links, *(each for link in links.values() for each in self._before.tree.beneath(link))}
        return sum(
            self.gain_ms(site)
            for site, anchor in self._anchors.items()
            if self._now.service(anchor.rpc) == service and (site != anchor or not site.callee)
            if site not in elsewhere
        )

    def unhidden(self, signs: Iterable[Sign]) -> Iterator[Sign]:
        """A call that takes as long as ever, but that its caller now waits for as well as for those beside it."""
        now, before, changed = self._now, self._before, {sign.site for sign in signs}
        exposed = {
            site: here.share * (here.critical_ms - before.at(site).critical_ms * here.own_ms / before.at(site).own_ms)
            for site, here in now.sites.items()
            if before.at(site).own_ms
        }
        for site, gained_ms in exposed.items():
            caller, here = now.callers[site], now.at(site)
            is_top = caller in exposed and exposed[caller] < (1 - numbers.MOST) * now.at(caller).own_ms
            if not caller or not is_top or gained_ms <= (1 - numbers.MOST) * here.share * here.own_ms:
                continue
            beneath = now.tree.beneath(site)
            added_ms = sum(exposed.get(each, 0.0) for each in beneath) / here.share
            if changed.intersection(now.tree.beneath(caller)) or added_ms < self._pair.floor_ms(site):
                continue
            if longer := self._pair.slower(
                Column("whole", caller), caller, self._pair.floor_ms(caller), now.at(caller).calls
            ):
                usual_ms = sum(before.at(each).critical_ms for each in beneath)
                figures = here.share, longer.usual_share, usual_ms, added_ms
                yield Sign(longer.column, site, "unhidden", longer.evidence, longer.cut, *figures)
