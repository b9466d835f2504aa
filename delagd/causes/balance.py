"""The account must balance: what a site gained must show in its requests, or time has only moved between spans."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

from delagd.causes import numbers
from delagd.causes.evidence import evidence, smoothed
from delagd.causes.profile import Column, Profile
from delagd.causes.signs import Search, Sign
from delagd.model.table import Site


def renamed_rpcs(now: Profile, before: Profile) -> dict[str, str]:
    """The new name of each RPC that is gone, where just one new RPC does the same thing as often."""
    if not now.sites or not before.sites:
        return {}
    names = {before.root: now.root} if before.root != now.root else {}
    old, new = _only_in(before, now), _only_in(now, before)
    for work, rpcs in old.items():
        if len(rpcs) == len(new.get(work, ())) == 1:
            (was, calls_then), (is_now, calls_now) = *rpcs.items(), *new[work].items()
            if max(calls_then, calls_now) <= numbers.UNSTEADY * min(calls_then, calls_now):
                names[was] = is_now
    return names


def _only_in(one: Profile, other: Profile) -> dict[object, dict[str, float]]:
    """By their service and where they go, the RPCs that the other lacks, with their calls in the mean request."""
    known = {one.root, *(site.rpc for site in other.callers)}
    sites = defaultdict(list)
    for site in one.sites:
        if site.rpc not in known and one.at(site).share * one.rows >= numbers.SEVERAL:
            sites[site.rpc].append(site)
    found: dict[object, dict[str, float]] = defaultdict(dict)
    for rpc, own in sites.items():
        work = one.service(rpc), frozenset(site[1:] for site in own)
        found[work][rpc] = sum(one.at(site).share * one.at(site).calls for site in own)
    return found


class Balance:
    """A site is steady if requests reach it as they did. The others belong to the nearest steady site above them."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._now, self._before = now, before = search.now, search.before
        self._root = Site(now.root)
        self._anchors = {self._root: self._root}
        self.missing: list[Site] = []
        """The sites that requests clearly reach less often than they did."""
        for site in before.tree.beneath(self._root)[1:]:
            anchor = self._anchors[before.callers[site] or self._root]
            if is_missing := self._is_missing(site, anchor):
                self.missing.append(site)
            self._anchors[site] = anchor if is_missing or site not in now.sites else site
        for site in now.tree.beneath(self._root):
            self._anchors.setdefault(site, self._anchors[now.callers.get(site) or self._root])

    def _is_missing(self, site: Site, anchor: Site) -> bool:
        shares = [min(1, each.at(site).share / (each.at(anchor).share or 1)) for each in (self._before, self._now)]
        sizes = [each.at(anchor).share * each.rows for each in (self._before, self._now)]
        if not all(sizes) or shares[1] >= (1 - numbers.FLOOR) * shares[0]:
            return False
        return bool(evidence(shares[0], sizes[0], smoothed(shares[1], sizes[1]), sizes[1]) > numbers.PRICE)

    def anchor(self, site: Site) -> Site:
        return self._anchors.get(site, self._root)

    def gain_ms(self, site: Site, anchor: Site | None = None) -> float:
        """The critical time that it adds to the mean request, if requests reached the anchor as often as now."""
        now, before, anchor = self._now, self._before, anchor or self.anchor(site)
        usual_share = before.at(site).share * now.at(anchor).share / (before.at(anchor).share or 1)
        return now.at(site).critical_ms * now.at(site).share - before.at(site).critical_ms * usual_share

    @cached_property
    def _members(self) -> dict[Site, list[Site]]:
        members = defaultdict(list)
        for site, anchor in self._anchors.items():
            members[anchor].append(site)
        return members

    def kept(self, sign: Sign) -> Sign | None:
        """The sign, unless the sites around it lost what it gained, and the span around them is no longer."""
        now, site = self._now, sign.site
        caller = self.anchor(now.callers.get(site) or site)
        anchor = caller if sign.is_count else self.anchor(site)
        own = [site]
        if sign.is_count:
            own = [
                each for each in now.tree.beneath(site) if site in self._before.sites or each not in self._before.sites
            ]
        around = {*self._members[anchor], caller, *(() if sign.is_count else now.tree.callees(site))}.difference(own)
        gained_ms = sum(self.gain_ms(each, anchor) for each in own)
        net_ms = gained_ms + sum(min(0.0, self.gain_ms(each)) for each in around)
        span = caller if -self.gain_ms(caller) > sign.loss_ms / 2 else anchor
        if net_ms < sign.loss_ms / 2 and (net_ms < self._search.floor_ms(site) * sign.share or not self._longer(span)):
            return None
        if sign.kind == "new_call" and (added_ms := net_ms / sign.share) < sign.added_ms:
            return replace(sign, usual_ms=sign.added_ms - added_ms, added_ms=added_ms)
        return sign

    def has_moved(self, sign: Sign) -> bool:
        """Its caller, or what it calls, lost the time that it gained."""
        others = [self._now.callers.get(sign.site), *self._now.tree.callees(sign.site)]
        lost_ms = sum(
            self._now.at(each).share * (self._before.at(each).own_ms - self._now.at(each).own_ms)
            for each in others
            if each and each in self._before.sites
        )
        return lost_ms >= sign.loss_ms / 2

    def _longer(self, site: Site) -> Sign | None:
        search = self._search
        return search.slower(Column("whole", site), site, search.floor_ms(site), self._now.at(site).calls or 1)

    def of_service(self, service: str) -> float:
        """What the service's own sites gained, less what went missing beneath them."""

        def is_its(site: Site) -> bool:
            return self._now.service(site.rpc) == service

        return sum(
            self.gain_ms(site)
            for site, anchor in self._anchors.items()
            if is_its(anchor) and (site != anchor or not site.callee)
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
            if changed.intersection(now.tree.beneath(caller)) or added_ms < self._search.floor_ms(site):
                continue
            if longer := self._longer(caller):
                usual_ms = sum(before.at(each).critical_ms for each in beneath)
                figures = here.share, longer.usual_share, usual_ms, added_ms
                yield Sign(longer.column, site, "unhidden", longer.evidence, longer.cut, *figures)
