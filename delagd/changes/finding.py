"""From signs at sites to the changes of services."""

from collections import defaultdict
from collections.abc import Collection

from delagd.changes import numbers
from delagd.changes.baseline import Baseline, baseline_problem
from delagd.changes.links import Link, services_at_fault
from delagd.changes.profile import Profile
from delagd.changes.signs import Sign, signs_at_sites, signs_in_times
from delagd.model.results import Change, Location
from delagd.model.table import CLIENT_SUFFIX, Site

_MOST_CHANGES = 12
"""Of one service."""


def has_sites(now: Profile, baseline: Baseline) -> bool:
    return bool(now.sites and baseline.sites)


def find_changes(now: Profile, baseline: Baseline, apart: Collection[str | None] = ()) -> tuple[Change, ...]:
    """The strongest first. Nothing if there is a `baseline_problem`.

    The services in `apart` have slow requests of their own, so they are no mere echo of a greater incident.
    """
    services = _by_service(now, baseline)
    needed = max(1.0, min(numbers.BESIDE_SHARE * max(map(_strength, services), default=0), numbers.BESIDE_STRENGTH))
    kept = [each for each in services if _strength(each) >= (1.0 if each[0].service in apart else needed)]
    changes = [each for service in kept for each in service]
    return tuple(sorted(changes, key=lambda each: (-each.strength, site_of(each))))


def is_in_doubt(now: Profile, baseline: Baseline) -> bool:
    """Some service is so near to being a suspect that more requests could decide it."""
    return any(numbers.DOUBTFUL_STRENGTH <= _strength(service) < 1 for service in _by_service(now, baseline))


def site_of(change: Change) -> Site:
    return Site(change.rpc, change.callee or "", change.target or "", change.target_kind)


def _strength(changes: list[Change]) -> float:
    return sum(each.strength for each in changes)


def _by_service(now: Profile, baseline: Baseline) -> list[list[Change]]:
    if not now.rows or baseline_problem(now, baseline):
        return []
    by_site = has_sites(now, baseline)
    signs = signs_at_sites(now, baseline) if by_site else signs_in_times(now, baseline)
    signs.sort(key=lambda sign: -sign.evidence)
    found = defaultdict(list)
    for sign, service in zip(signs, _services(now, baseline, signs), strict=True):
        location = _location(sign, now) if by_site else "unknown"
        found[service].append(_change(sign, service, location, baseline.release(now, service)))
    return [changes[:_MOST_CHANGES] for changes in found.values()]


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
            delay = (sign.now_ms - sign.baseline_ms) / max(sign.now_calls, 1)
            slow[link(sign.site)] = max(slow[link(sign.site)], delay)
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
