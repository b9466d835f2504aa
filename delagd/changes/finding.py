"""From signs at sites to the changes of services."""

from collections import defaultdict
from typing import NamedTuple

from delagd.changes import numbers
from delagd.changes.baseline import Baseline, baseline_problem
from delagd.changes.links import Link, services_at_fault
from delagd.changes.profile import Profile
from delagd.changes.signs import Sign, signs_at_sites, signs_in_times
from delagd.model.results import Change, Location
from delagd.model.table import CLIENT_SUFFIX, Site


class Changed(NamedTuple):
    """A change, with what tells the requests that it strikes."""

    change: Change
    sign: Sign


def find_changes(now: Profile, baseline: Baseline) -> tuple[Change, ...]:
    """The strongest first. Nothing if there is a `baseline_problem`."""
    return tuple(each.change for each in changed_sites(now, baseline))


def has_sites(now: Profile, baseline: Baseline) -> bool:
    return bool(now.sites and baseline.sites)


def changed_sites(now: Profile, baseline: Baseline) -> list[Changed]:
    if not now.rows or baseline_problem(now, baseline):
        return []
    by_site = has_sites(now, baseline)
    signs = signs_at_sites(now, baseline) if by_site else signs_in_times(now, baseline)
    services = _services(now, baseline, signs)
    totals: dict[str, float] = defaultdict(float)
    for sign, service in zip(signs, services, strict=True):
        totals[service] += sign.evidence - numbers.SITE_PRICE
    found = [
        Changed(
            _change(sign, service, _location(sign, now) if by_site else "unknown", baseline.release(now, service)), sign
        )
        for sign, service in zip(signs, services, strict=True)
        if totals[service] >= numbers.SERVICE_EVIDENCE
    ]
    return sorted(found, key=lambda each: (-each.change.strength, each.sign.site))


def _services(now: Profile, baseline: Baseline, signs: list[Sign]) -> list[str]:
    """The one at fault for each sign. More calls are the caller's doing, unless they are retries."""

    def service(rpc: str) -> str:
        return now.services.get(rpc) or rpc.partition(":")[0]

    def link(site: Site) -> Link:
        return service(site.rpc), service(site.callee or site.rpc)

    timed = [sign for sign in signs if sign.kind in ("level", "tail")]
    slow: dict[Link, float] = defaultdict(float)
    inside: dict[str, float] = defaultdict(float)
    for sign in timed:
        if len(set(link(sign.site))) > 1:
            slow[link(sign.site)] += sign.evidence
        elif not sign.site.rpc.endswith(CLIENT_SUFFIX):
            inside[service(sign.site.rpc)] += sign.evidence - numbers.SITE_PRICE
    quick = [
        link(each.site)
        for each in now.sites
        if len(set(link(each.site))) > 1 and each.site in baseline.sites and each.fan_out.witnesses[0] > 1
    ]
    laid = services_at_fault(slow, quick, [each for each, total in inside.items() if total >= numbers.SERVICE_EVIDENCE])
    return [
        laid.get(link(sign.site), link(sign.site)[0]) if sign in timed else link(sign.site)[sign.retried]
        for sign in signs
    ]


def _location(sign: Sign, now: Profile) -> Location:
    if sign.kind not in ("level", "tail"):
        return "calls"
    return location_of(sign.site, now.root)


def location_of(site: Site, root: str) -> Location:
    """Of time at a site."""
    if site.callee or site.target or site.rpc.endswith(CLIENT_SUFFIX):
        return "network"
    return "root" if site.rpc == root else "callee"


def _change(sign: Sign, service: str, location: Location, release: str | None) -> Change:
    return Change(
        service=service,
        rpc=sign.site.rpc,
        location=location,
        baseline_ms=round(sign.baseline_ms, 3),
        now_ms=round(sign.now_ms, 3),
        kind=sign.kind,
        callee=sign.site.callee or None,
        target=sign.site.target or None,
        target_kind=sign.site.target_kind,
        baseline_calls=round(sign.baseline_calls, 2),
        now_calls=round(sign.now_calls, 2),
        share=float(f"{sign.share:.3g}"),
        strength=round((sign.evidence - numbers.SITE_PRICE) / numbers.SERVICE_EVIDENCE, 2),
        release=release,
    )
