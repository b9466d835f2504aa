"""What differs from the baseline and is no service's fault: the spans, the sampler, or the mix of requests."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from delagd.causes import numbers
from delagd.causes.balance import Balance
from delagd.causes.baseline import Baseline
from delagd.causes.evidence import find_rise
from delagd.causes.profile import LATENCY, Column, Profile
from delagd.causes.signs import Pair, Sign
from delagd.causes.summary import ABOUT
from delagd.model.results import Notice
from delagd.model.table import Site
from delagd.report import notes


def telemetry(
    pair: Pair, balance: Balance, names: Mapping[str, str], moved: Iterable[Sign], signs: Collection[Sign]
) -> Iterator[Notice]:
    """One for each service whose spans changed, unless a new call that is a change stands for that."""
    now, before = pair.now, pair.before
    found: dict[str, str] = {}
    for old, new in names.items():
        found.setdefault(now.service(new), notes.renamed(old, new))
    new_calls = [each for each in signs if each.kind == "new_call" and each.service == now.service(each.site.rpc)]
    told = {balance.anchor(each.site) for each in new_calls}
    for site in (*sorted(balance.lost, key=lambda each: -before.at(each).own_ms), *balance.added):
        # Among a few hundred sites, some seldom-reached ones are on one side only by chance.
        if balance.anchor(site) not in told and _is_common(site, now, before):
            told.add(balance.anchor(site))
            lost = 1 - now.at(site).share / (before.at(site).share or np.inf)
            found.setdefault(
                now.owner(site), notes.spans_lost(site, lost) if site in before.sites else notes.spans_added(site)
            )
    for sign in moved:
        if balance.anchor(sign.site) not in told and sign.strength >= 1:
            found.setdefault(now.service(sign.site.rpc), notes.time_moved(sign.site))
    return (Notice("telemetry", service, summary) for service, summary in found.items())


def _is_common(site: Site, now: Profile, before: Profile) -> bool:
    return abs(now.at(site).share - before.at(site).share) * min(now.rows, before.rows) >= numbers.PROOF


def sampling(pair: Pair) -> Notice | None:
    """The quick requests thin out, and those beyond any latency come no oftener than they did."""
    now, before = pair.now, pair.before
    if not now.seconds or not before.seconds:
        return None
    kept = (now.requests / now.seconds) / (before.requests / before.seconds)
    if kept * numbers.UNSTEADY > 1 or not (rise := find_rise(now.spreads[LATENCY], pair.baseline, LATENCY, 0, 0)):
        return None
    slow = [float(each.spreads[LATENCY].share_from(rise.cut)) for each in (now, before)]
    if not slow[1] / 2 <= kept * slow[0] <= numbers.UNSTEADY * slow[1]:
        return None
    # As it would be with the missing requests put back, all of them quick.
    restored = now.histograms[[now.columns.index(LATENCY)]].copy()
    restored[0, :, 0] += restored[0].sum(axis=1) * (1 / kept - 1)
    if Pair(replace(now, columns=[LATENCY], histograms=restored), pair.baseline).in_latency():
        return None
    return Notice("sampling", None, notes.thinned_out(kept * (1 - slow[0]) / (1 - slow[1]), rise.cut))


def traffic(pair: Pair, signs: Sequence[Sign]) -> tuple[Notice, list[Sign]] | None:
    """Values of a tag that were always slow have become commoner. With the signs that this does not explain."""
    now, before = pair.now, pair.before
    tags = defaultdict(list)
    for column in (each for each in now.columns if each.measure == "tag"):
        tags[column.site.rpc, column.site.callee].append(column)
    for (service, key), columns in tags.items():
        known = [each for each in columns if before.share(each) * before.rows >= numbers.SEVERAL]
        # The known values of a number vouch for those beyond them. Those of a name say nothing of a new one.
        means = {each: now.spreads[each].mean for each in columns if each.site.target.startswith(ABOUT)}
        means |= {each: before.spreads[each].mean for each in known}
        usual_ms = before.spreads[LATENCY].mean
        gains = {each: (now.share(each) - before.share(each)) * (mean - usual_ms) for each, mean in means.items()}
        is_covered = sum(map(now.share, means)) >= numbers.MOST and sum(map(now.share, known)) >= 1 - numbers.MOST
        if is_covered and (left := _unexplained(pair, known, sum(gains.values()), signs)) is not None:
            grown = max(gains, key=lambda each: gains[each] * (now.share(each) > before.share(each)))
            summary = notes.other_traffic(key, grown.site.target, before.share(grown), now.share(grown))
            return Notice("traffic", service, summary), left
    return None


def _unexplained(pair: Pair, known: Sequence[Column], gain_ms: float, signs: Sequence[Sign]) -> list[Sign] | None:
    """`gain_ms` is what the other mix of these values costs the mean request. None if it explains nothing."""
    now, before = pair.now, pair.before
    if gain_ms <= 0:
        return None
    is_as_quick = not Pair(_mixed(now, now, known), Baseline([_mixed(before, now, known)])).in_latency()
    if is_as_quick and gain_ms >= (now.spreads[LATENCY].mean - before.spreads[LATENCY].mean) / 2:
        return list(_beyond(gain_ms, signs))
    # Beside a fault, it explains a slow path that costs just what the commoner values do.
    left = [each for each in signs if each.kind != "share" or abs(each.loss_ms / gain_ms - 1) > 1 - numbers.MOST]
    return left if len(left) < len(signs) else None


def _beyond(explained_ms: float, signs: Iterable[Sign]) -> Iterator[Sign]:
    """The greatest signs use up what is explained."""
    for sign in sorted(signs, key=lambda each: -each.loss_ms):
        if sign.loss_ms > 2 * explained_ms:
            yield sign
        else:
            explained_ms -= sign.loss_ms


def _mixed(profile: Profile, like: Profile, columns: Iterable[Column]) -> Profile:
    """Its latency, had these values been as common as in the other."""
    parts = [(profile.spreads[each], like.spreads[each].total) for each in columns]
    latency = np.sum([(spread.counts * total / spread.total, spread.witnesses) for spread, total in parts], axis=0)
    return replace(profile, columns=[LATENCY], histograms=latency[None])
