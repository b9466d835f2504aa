"""The one comparison of a window with its baseline: did it change, and where?"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from delagd.causes import notices, numbers
from delagd.causes.attribution import Gain, at_fault
from delagd.causes.balance import Balance, renamed_rpcs
from delagd.causes.baseline import Baseline
from delagd.causes.evidence import evidence, smoothed
from delagd.causes.profile import LATENCY, Profile
from delagd.causes.signs import Search, Sign
from delagd.causes.spread import VALUES
from delagd.model.results import Notice, Outcome
from delagd.report import notes

_HARMFUL_FACTOR, _HARMFUL_SHARE = 1.5, 0.2
"""`same` rules out that requests take so many times as long, and that this share more of them do so or fail."""
_DOUBTFUL = 0.5
"""With this share of the proof against it, a window is not `same`."""
_MOST_SIGNS = 12
"""Of one service."""


@dataclass(frozen=True)
class Account:
    """What differs between a window and its baseline."""

    outcome: Outcome
    note: str | None
    """A sentence: what `same` rules out, what `undecided` lacks, or what is `worse` if no service is at fault."""
    baseline: Baseline | None = None
    """In the window's names for its RPCs. None if the two cannot be compared."""
    signs: Sequence[Sign] = ()
    """The strongest first."""
    notices: Sequence[Notice] = ()


def compare(now: Profile, baseline: Baseline) -> Account:
    """It needs no table, so it can judge a stored window, or several that were merged."""
    if problem := baseline.problem(now):
        return Account("undecided", problem)
    baseline = baseline.renamed(names := renamed_rpcs(now, baseline.whole))
    search = Search(now, baseline)
    failures = _proven(failing := list(search.failures()))
    if LATENCY not in now.spreads or LATENCY not in search.before.spreads:
        failures = [replace(each, release=baseline.release(now, each.service or "")) for each in failures]
        note = None if failures else notes.nothing_to_compare(now.rows, has_latency=LATENCY in now.spreads)
        return Account("worse" if failures else "undecided", note, baseline, failures)
    if not failures and (thinned := notices.sampling(search)):
        return Account("undecided", notes.SAMPLER_UNKNOWN, baseline, (), [thinned])
    slower = search.in_latency()
    alike = _common_factor(search) if slower and slower.kind == "level" else None
    signs, told = _places(Search(now, baseline, alike or 1), names)
    if slower and (mix := notices.traffic(search, signs)):
        told, signs = [*told, mix[0]], mix[1]
    doubt = max((*signs, *failing, *filter(None, [slower])), key=lambda each: each.strength, default=None)
    signs, note = _proven([*signs, *failures]), None
    # What the requests lost is reported, also where no service holds it.
    if slower and slower.strength >= 1 and ((alike or 1) >= numbers.UNSTEADY or not signs):
        figures = slower.usual_ms, slower.usual_ms + slower.added_ms, slower.share
        note = notes.no_one_service(*figures, alike=alike, traffic=any(each.kind == "traffic" for each in told))
        signs = [*signs, slower]
    if signs:
        signs = [replace(each, release=baseline.release(now, each.service or "")) for each in signs]
        return Account("worse", note, baseline, signs, told)
    if doubt and doubt.strength >= _DOUBTFUL:
        return Account("undecided", notes.in_doubt(doubt.service, now.rows), baseline, (), told)
    if _is_harm_ruled_out(now, search.before):
        return Account("same", notes.ruled_out(_HARMFUL_FACTOR, _HARMFUL_SHARE), baseline, (), told)
    return Account("undecided", notes.too_few(now.rows, now.requests, search.before.rows), baseline, (), told)


def _common_factor(search: Search) -> float | None:
    """By which most services got slower, if they did. Only what goes beyond it is one service's own doing."""
    factors = [
        search.now.spreads[column].median / before.median
        for column in search.now.columns
        if column.measure == "service" and (before := search.before.spreads.get(column)) and before.median
    ]
    if len(factors) < numbers.SEVERAL or sorted(factors)[len(factors) // 4] < 1 + numbers.WIDE_FLOOR:
        return None
    return min(float(np.median(factors)), numbers.UNSTEADY * sorted(factors)[len(factors) // 4])


def _places(search: Search, names: dict[str, str]) -> tuple[list[Sign], list[Notice]]:
    """The narrowest places that hold the loss, each with its service."""
    now = search.now
    if not now.sites or not search.before.sites:
        return [replace(each, service=now.service(each.site.rpc)) for each in search.in_times()], []
    balance = Balance(search, names.values())
    found = [each for each in search.at_sites() if each.added_ms >= numbers.FLOOR * now.at(each.site).latency_ms]
    kept = {each: balance.kept(each) for each in found}
    signs = [each for each in kept.values() if each]
    moved = [each for each in found if not kept[each] and balance.has_moved(each)]
    signs = _laid(search, [*signs, *balance.unhidden(signs)])
    for whole in search.in_services():
        signs = _narrowest(whole, signs, balance.of_service(whole))
    return signs, list(notices.telemetry(search, balance, names, moved, signs))


def _laid(search: Search, signs: Sequence[Sign]) -> list[Sign]:
    now = search.now
    gains = [
        Gain(each.site, each.added_ms / max(now.at(each.site).calls, 1), each.is_count, each.retried, each.strength)
        for each in signs
    ]
    links = [site for site in now.sites if site in search.before.sites and now.at(site).share * now.rows > 1]
    return [
        replace(sign, service=service) for sign, service in zip(signs, at_fault(gains, links, now.service), strict=True)
    ]


def _narrowest(whole: Sign, signs: list[Sign], gained_ms: float) -> list[Sign]:
    """The service as a whole stands for the times of its sites, unless one or two of them hold most of its loss."""
    inside = [each for each in signs if each.service == whole.service and not each.site.callee]
    held_ms = sum(sorted(each.loss_ms for each in inside)[1 - numbers.SEVERAL :])
    timed = [each for each in inside if not each.is_count]
    is_spread = len(timed) >= numbers.SEVERAL and max(each.loss_ms for each in timed) < numbers.MOST * gained_ms
    if gained_ms < whole.loss_ms / 2 or (held_ms >= gained_ms / 2 and not is_spread) or len(timed) < len(inside):
        return signs
    together = numbers.PRICE + sum(each.evidence - numbers.PRICE for each in timed)
    return [*(each for each in signs if each not in timed), replace(whole, evidence=max(whole.evidence, together))]


def _proven(signs: Iterable[Sign]) -> list[Sign]:
    """Evidence adds up over a service's sites."""
    by_service = defaultdict(list)
    for sign in sorted(signs, key=lambda each: (-each.evidence, each.site)):
        by_service[sign.service].append(sign)
    strengths = {service: sum(each.strength for each in own[:_MOST_SIGNS]) for service, own in by_service.items()}
    if not strengths:
        return []
    first = max(strengths, key=strengths.__getitem__)
    kept = [
        own[:_MOST_SIGNS]
        for service, own in by_service.items()
        if strengths[service] >= 1 and not _is_echo(strengths[service], own[0], strengths[first], by_service[first][0])
    ]
    return sorted((sign for own in kept for sign in own), key=lambda each: -each.evidence)


def _is_echo(strength: float, sign: Sign, greatest: float, greatest_sign: Sign) -> bool:
    """A fault disturbs its neighbours. They then have far less evidence, and a smaller delay."""
    is_weak = strength < min((1 - numbers.MOST) * greatest, numbers.SEVERAL)
    return is_weak and sign.added_ms < numbers.MOST * greatest_sign.added_ms


def _is_harm_ruled_out(now: Profile, before: Profile) -> bool:
    """The one test, the other way round: the window is clearly better than a harmful one would be."""
    latency, usual = now.spreads[LATENCY], before.spreads[LATENCY]
    if latency.mean >= (1 + numbers.MOST * (_HARMFUL_FACTOR - 1)) * usual.mean:
        return False
    cuts = VALUES[usual.buckets]
    size = latency.sample_size(cuts * _HARMFUL_FACTOR)
    seen = smoothed(latency.share_from(cuts * _HARMFUL_FACTOR), size)
    not_all_slower = evidence(usual.share_from(cuts), usual.sample_size(cuts), seen, size).max()
    failed_now, failed_then = (each.failed / each.requests for each in (now, before))
    bad_now = failed_now + (1 - failed_now) * latency.share_from(cuts * _HARMFUL_FACTOR)
    harmful = failed_then + (1 - failed_then) * usual.share_from(cuts) + _HARMFUL_SHARE
    few_more_bad = evidence(1 - bad_now, latency.sample_size(0), 1 - harmful, np.inf)[harmful < 1].min(initial=np.inf)
    return bool(min(not_all_slower, few_more_bad) > numbers.PRICE)
