"""The one comparison of a window with its baseline: did it change, and where?"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from delagd.causes import notices, numbers
from delagd.causes.attribution import Gain, at_fault
from delagd.causes.balance import Balance, renamed_rpcs
from delagd.causes.baseline import Baseline
from delagd.causes.evidence import evidence, smoothed
from delagd.causes.graph import service_of
from delagd.causes.profile import LATENCY, Profile
from delagd.causes.signs import Pair, Sign
from delagd.causes.spread import VALUES
from delagd.model.results import Notice, Outcome
from delagd.model.table import CLIENT_SUFFIX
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


def compare(now: Profile, baseline: Baseline, slo_ms: float = np.inf) -> Account:
    """It needs no table, so it can judge a stored window, or several that were merged."""
    names = renamed_rpcs(now, baseline.whole)
    if problem := baseline.problem(now, names):
        return Account("undecided", problem)
    baseline = baseline.renamed(names).unanswered(now)
    pair = Pair(now, baseline)
    found = list(pair.failures())
    note, told = None, list[Notice]()
    lacking: str | None
    if LATENCY not in now.spreads or LATENCY not in pair.before.spreads:
        lacking = notes.nothing_to_compare(now.rows, has_latency=LATENCY in now.spreads)
    elif not _proven(found) and (thinned := notices.sampling(pair)):
        lacking, told = notes.SAMPLER_UNKNOWN, [thinned]
    else:
        slower, note, told = _in_latency(pair, names, slo_ms)
        found += slower
        lacking = _what_is_lacking(pair, found)
    if signs := _proven(found):
        signs = [replace(each, release=baseline.release(now, each.service or "")) for each in signs]
        return Account("worse", note, baseline, signs, told)
    if lacking:
        return Account("undecided", lacking, baseline, (), told)
    return Account("same", notes.ruled_out(_HARMFUL_FACTOR, _HARMFUL_SHARE), baseline, (), told)


def _in_latency(pair: Pair, names: dict[str, str], slo_ms: float) -> tuple[list[Sign], str | None, list[Notice]]:
    """What the requests lost is reported, also where no service holds it. A sentence then says so."""
    slower = pair.in_latency()
    alike = _common_factor(pair) if slower and slower.kind == "level" else None
    signs, told = _places(Pair(pair.now, pair.baseline, alike or 1), names)
    if mix := (slower or signs) and notices.traffic(pair, signs):
        explained = [pair.as_latency(each) for each in signs if each not in mix[1]]
        told, signs = [*told, mix[0]], mix[1]
        if not slower or slower.strength < 1:
            slower = max(filter(None, [slower, *explained]), key=lambda each: each.evidence, default=None)
    slower = slower or pair.over_slo(slo_ms, _HARMFUL_SHARE)
    if not slower or (_proven(signs) and (alike or 1) < numbers.UNSTEADY):
        return signs, None, told
    figures = slower.usual_ms, slower.usual_ms + slower.added_ms, slower.share
    note = notes.no_one_service(*figures, alike=alike, traffic=bool(mix))
    return [*signs, slower], note if slower.strength >= 1 else None, told


def _what_is_lacking(pair: Pair, signs: Sequence[Sign]) -> str | None:
    """For the window to be the same as the baseline."""
    now, doubt = pair.now, max(signs, key=lambda each: each.strength, default=None)
    too_few = notes.too_few(now.rows, now.requests, pair.before.rows)
    if doubt and doubt.strength >= _DOUBTFUL:
        return notes.in_doubt(doubt.service, too_few)
    # A few very slow requests prove nothing, but what they cost may be real.
    if now.spreads[LATENCY].mean >= (1 + numbers.MOST * (_HARMFUL_FACTOR - 1)) * pair.before.spreads[LATENCY].mean:
        return notes.in_doubt(None, too_few)
    return None if _is_harm_ruled_out(now, pair.before) else too_few


def _common_factor(pair: Pair) -> float | None:
    """By which most services got slower, if they did. Only what goes beyond it is one service's own doing."""
    factors = [
        pair.now.spreads[column].median / before.median
        for column in pair.now.columns
        if column.measure == "service" and (before := pair.before.spreads.get(column)) and before.median
    ]
    if len(factors) < numbers.SEVERAL or sorted(factors)[len(factors) // 4] < 1 + numbers.WIDE_FLOOR:
        return None
    return min(float(np.median(factors)), numbers.UNSTEADY * sorted(factors)[len(factors) // 4])


def _places(pair: Pair, names: dict[str, str]) -> tuple[list[Sign], list[Notice]]:
    """The narrowest places that hold the loss, each with its service."""
    now = pair.now
    if not now.sites or not pair.before.sites:
        return [replace(each, service=now.service(each.site.rpc)) for each in pair.in_times()], []
    balance = Balance(pair, names.values())
    found = [each for each in pair.at_sites() if not _is_dwarfed(each, now)]
    kept = {each: balance.kept(each) for each in found}
    signs = [each for each in kept.values() if each]
    moved = [each for each in found if not kept[each] and balance.has_moved(each)]
    signs = _laid(pair, [*signs, *balance.unhidden(signs)])
    for whole in pair.in_services():
        signs = _narrowest(whole, signs, balance.of_service(whole))
    return signs, list(notices.telemetry(pair, balance, names, moved, signs))


def _is_dwarfed(sign: Sign, now: Profile) -> bool:
    """A fault disturbs its neighbours, by far less than it delays the same requests."""
    return sign.added_ms < numbers.FLOOR * now.at(sign.site).latency_ms


def _laid(pair: Pair, signs: Sequence[Sign]) -> list[Sign]:
    now, before = pair.now, pair.before

    def gain(sign: Sign) -> Gain:
        if link := before.links.get(sign.site):
            # No span tells where the time of an unanswered call went, but the answered ones may.
            beneath = before.tree.beneath(link)
            inside = [each for each in signs if each.site in beneath and each.site not in before.links]
            if inside:
                return gain(max(inside, key=lambda each: each.loss_ms))._replace(strength=0.0)
        is_callees = sign.retried or (sign.kind == "new_call" and pair.replaced_ms(sign.site) > 0)
        delay_ms = sign.added_ms / max(now.at(sign.site).calls, 1)
        return Gain(link or sign.site, delay_ms, sign.is_count, is_callees, sign.strength)

    links = [site for site in now.sites if site in before.sites and now.at(site).share * now.rows > 1]
    services = at_fault(
        list(map(gain, signs)), links, partial(service_of, services={**before.services, **now.services})
    )
    return [replace(sign, service=service) for sign, service in zip(signs, services, strict=True)]


def _narrowest(whole: Sign, signs: list[Sign], gained_ms: float) -> list[Sign]:
    """The service as a whole stands for the times of its sites, unless one or two of them hold most of its loss."""
    inside = [each for each in signs if each.service == whole.service and not each.site.callee]
    held_ms = sum(sorted(each.loss_ms for each in inside)[1 - numbers.SEVERAL :])
    timed = [each for each in inside if not each.is_count]
    is_spread = len(timed) >= numbers.SEVERAL and max(each.loss_ms for each in timed) < numbers.MOST * gained_ms
    is_spread = is_spread or _stalls_anywhere(timed)
    if gained_ms < whole.loss_ms / 2 or (held_ms >= gained_ms / 2 and not is_spread) or len(timed) < len(inside):
        return signs
    together = numbers.PRICE + sum(each.evidence - numbers.PRICE for each in timed)
    return [*(each for each in signs if each not in timed), replace(whole, evidence=max(whole.evidence, together))]


def _stalls_anywhere(signs: Sequence[Sign]) -> bool:
    """Some requests lose about the same time, each wherever it happens to be: in the service's code or in a call."""
    own = [each.added_ms for each in signs if not each.site.rpc.endswith(CLIENT_SUFFIX)]
    delays = [each.added_ms for each in signs if each.share < 1]
    return bool(own) and 1 < len(delays) == len(signs) and max(delays) <= numbers.UNSTEADY**2 * min(delays)


def _proven(signs: Iterable[Sign]) -> list[Sign]:
    """Evidence adds up over a service's sites."""
    by_service = defaultdict(list)
    for sign in sorted(signs, key=lambda each: (-each.evidence, each.site)):
        by_service[sign.service].append(sign)
    kept = [own[:_MOST_SIGNS] for own in by_service.values() if sum(each.strength for each in own) >= 1]
    return sorted((sign for own in kept for sign in own), key=lambda each: -each.evidence)


def _is_harm_ruled_out(now: Profile, before: Profile) -> bool:
    """The one test, the other way round: the window is clearly better than a harmful one would be."""
    latency, usual = now.spreads[LATENCY], before.spreads[LATENCY]
    # The last cut lies past the slowest request of the baseline, where a harmful window would have its slow ones.
    cuts = VALUES[np.minimum(np.append(usual.buckets, usual.buckets[-1] + 1), len(VALUES) - 1)]
    size = latency.sample_size(cuts * _HARMFUL_FACTOR)
    seen = smoothed(latency.share_from(cuts * _HARMFUL_FACTOR), size)
    not_all_slower = evidence(usual.share_from(cuts), usual.sample_size(cuts), seen, size).max()
    failed_now, failed_then = (each.failed / each.requests for each in (now, before))
    bad_now = failed_now + (1 - failed_now) * latency.share_from(cuts * _HARMFUL_FACTOR)
    harmful = failed_then + (1 - failed_then) * usual.share_from(cuts) + _HARMFUL_SHARE
    few_more_bad = evidence(1 - bad_now, latency.sample_size(0), 1 - harmful, np.inf)[harmful < 1].min(initial=np.inf)
    return bool(min(not_all_slower, few_more_bad) > numbers.PRICE)
