"""A change or a cause, in plain sentences."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from delagd.analysis import numbers
from delagd.analysis.culprits import Blame
from delagd.analysis.mechanisms import Kind
from delagd.analysis.periods import Stretch, moment
from delagd.analysis.usual import AtSite
from delagd.changes import site_of
from delagd.model.predicates import AttributePredicate
from delagd.model.results import Change, Location
from delagd.model.table import CLIENT_SUFFIX, Site

_LISTED_PERIODS = 3
_QUERY = re.compile(r"[^:]*:(SELECT|INSERT|UPDATE|UPSERT) ")
"""A client span without tags, whose name alone says that it goes to a database."""


class Facts(NamedTuple):
    blame: Blame
    tags: Sequence[AttributePredicate]
    now: AtSite
    usual: AtSite
    kind: Kind
    added_ms: float
    against: str
    """What `usual` is of."""
    natural: bool
    unhidden: bool


def change_summary(change: Change) -> str:
    site, service = site_of(change), change.service
    caller = site.rpc.partition(":")[0] if change.callee else service
    amounts = f"{duration(change.now_ms)} instead of {duration(change.baseline_ms)}"
    some = "" if change.share >= 0.995 else f", in {_percent(change.share)} of requests"
    match change.kind:
        case "calls":
            finding = f"{_calls(caller, site)} {_times(change.now_calls)} instead of {_times(change.baseline_calls)}"
        case "new_call":
            calls = "a call" if change.now_calls < 1.5 else f"{_amount(change.now_calls)} calls"
            finding = f"{caller} makes {calls} that it seldom made before, for {duration(change.now_ms)}"
            return f"{finding}{some}: {_called(site)}"
        case "unhidden":
            finding = f"{caller} waits {amounts} for {_called(site)}, which used to run beside a slower call"
        case _:
            finding = _time(site, change.location, caller, amounts)
    return f"{finding}{some}."


def summary(facts: Facts) -> str:
    # The mark of a failed call is a symptom of the time-out or retry that is told below.
    is_told = bool({"timeout", "retries"} & set(facts.kind.mechanisms))
    tags = [f"{each.service} has {each.condition()}" for each in facts.tags if not (is_told and each.key == "error")]
    where = f"Where {' and '.join(tags)}, " if tags else ""
    if not facts.blame.sites:
        opening = f"{where}these" if where else "These"
        return f"{opening} requests take {duration(facts.added_ms)} longer, and no one call holds that time."
    than = "in the baseline" if facts.against == "the baseline" else "others"
    return f"{where}{_finding(facts)}; these requests take {duration(facts.added_ms)} longer than {than}."


def _finding(facts: Facts) -> str:
    blame, now, usual, kind = facts.blame, facts.now, facts.usual, facts.kind
    site = blame.sites[0]
    caller = site.rpc.partition(":")[0] if site.callee else blame.service or ""
    amounts = duration(now.own_ms) + (f" instead of {duration(usual.own_ms)}" if usual.own_ms else "")
    if "pause" in kind.mechanisms:
        return f"{blame.service} pauses as a whole"
    if facts.unhidden:
        return f"{caller} waits for {_called(site)}, which used to run beside a slower call"
    if blame.location == "calls" and "retries" in kind.mechanisms and kind.failed:
        return f"{caller} retries {_called(site)}, making {_amount(kind.attempts)} attempts"
    if blame.location == "calls" and now.calls >= 1.5:
        instead = f" instead of {_times(usual.calls)}" if usual.calls else ""
        return f"{_calls(caller, site)} {_times(now.calls)}{instead}"
    if kind.mechanisms == ["rare_call"] and facts.against == "the baseline":
        return f"{blame.service} makes a call that it seldom made before, for {duration(now.time_ms)}: {_called(site)}"
    if kind.mechanisms == ["queueing"]:
        return f"requests from {caller} wait {amounts} before {site.callee} starts"
    if kind.mechanisms == ["way_back"]:
        return f"answers from {site.callee} take {amounts} to get back to {caller}"
    if facts.natural and usual.share < numbers.MOST and now.own_ms < numbers.ALIKE_DELAYS * usual.own_ms:
        return f"{_called(site)} takes {duration(now.time_ms)}, as usual, but many other requests do not call it"
    finding = _time(site, blame.location, caller, amounts)
    return f"{finding}, at the slow end of its ordinary spread" if facts.natural else finding


def _time(site: Site, location: Location, service: str, amounts: str) -> str:
    match location, site.target_kind:
        case "root", _:
            return f"{site.rpc} spends {amounts} in its own code, outside any call"
        case "callee", _:
            return f"{site.rpc} spends {amounts} on its own work"
        case "network", _ if site.callee:
            return f"{site.rpc} spends {amounts} on the way to and from {site.callee}"
        case "network", "database":
            return f"{service} waits {amounts} for the database, on {_called(site)}"
        case "network", "host" | "queue":
            return f"{service} waits {amounts} for {_called(site)}"
        case "network", _ if _QUERY.match(site.rpc):
            return f"{service} waits {amounts} for the database, on {_called(site)}"
        case "network", _:
            return f"{site.rpc} waits {amounts}, on the network or in a callee that is not traced"
    return f"{site.rpc} takes {amounts}"


def _called(site: Site) -> str:
    if site.target_kind == "queue" and site.target:
        return f"the queue {site.target}"
    operation = site.rpc.removesuffix(CLIENT_SUFFIX).partition(":")[2] if site.rpc.endswith(CLIENT_SUFFIX) else site.rpc
    if site.target_kind == "database" and site.target and " " not in site.target:
        return f"{operation} ({site.target})"
    return site.callee or site.target or operation


def _calls(caller: str, site: Site) -> str:
    return f"{caller} {'runs the query' if site.target_kind == 'database' else 'calls'} {_called(site)}"


def kind_details(facts: Facts) -> Iterator[str]:
    """The evidence for each mechanism."""
    kind, service = facts.kind, facts.blame.service
    caller, called = (kind.call.rpc.partition(":")[0], _called(kind.call)) if kind.call else ("", "")
    if "pause" in kind.mechanisms:
        yield (
            f"At the same moments, requests stall wherever they are in {service}, or on their way in. That fits "
            "garbage collection, a CPU limit, a frozen host or a lock that all of them need."
        )
    if "timeout" in kind.mechanisms:
        yield f"{caller} gives up on {called} after {duration(kind.limit_ms)} each time: a time-out."
    if "retries" in kind.mechanisms and kind.failed:
        backoff = f", with {duration(kind.backoff_ms)} of back-off between them" if kind.backoff_ms >= 1 else ""
        retries = "It tries again" if facts.blame.location == "calls" else f"{caller} retries {called}"
        yield f"{retries} after a failure: {_amount(kind.attempts)} attempts{backoff}."
    elif "retries" in kind.mechanisms:
        yield f"{caller} idles between the calls, and none is marked as failed: these are retries, or a loop."
    elif "more_calls" in kind.mechanisms:
        yield f"Each call takes {duration(facts.now.time_ms / facts.now.calls)}; it is their number that costs."
    if "rare_call" in kind.mechanisms:
        share = f"only {_percent(facts.usual.share)}" if facts.usual.share else "none"
        which = "this call" if kind.call == facts.blame.sites[0] else f"the call that leads to it, {called}"
        if facts.against == "the baseline":
            yield f"Of the baseline's requests, {share} made {which}. That fits a cache miss, a fallback or new code."
        else:
            yield (
                f"Of the healthy requests, {share} make {which}. Either it is seldom needed, as after a cache miss, "
                "or it is slow whenever it is made."
            )
    if kind.mechanisms == ["queueing"]:
        yield (
            f"The time passes before the span of {facts.blame.callee} starts: in a queue for a worker or a "
            "connection, or on the way there. Spans cannot tell those apart."
        )
    elif kind.mechanisms == ["way_back"]:
        yield (
            f"The time passes after the span of {facts.blame.callee} has ended: the answer is large or slow to "
            "travel, or the caller is too busy to read it."
        )
    elif "way_back" in kind.mechanisms:
        yield (
            f"{_percent(kind.lead_share)} of the time passes before the callee's span starts, and the rest on the way "
            "back. That fits a slow network, or a host that is short of CPU."
        )


def when(found: Sequence[Stretch], window: Stretch, rhythm: float | None) -> str:
    def clock(seconds: float) -> str:
        return moment(seconds).strftime("%H:%M:%S" if window[1] - window[0] < 86_400 else "%Y-%m-%d %H:%M")

    (start, end), lengths = found[0], sorted(end - start for start, end in found)
    if len(found) == 1 and end >= window[1]:
        return f"It began at {clock(start)} UTC, and goes on."
    if len(found) == 1 and start <= window[0]:
        return f"It ended at {clock(end)} UTC."
    if len(found) <= _LISTED_PERIODS and rhythm is None:
        return f"It struck {' and '.join(f'from {clock(start)} to {clock(end)}' for start, end in found)} UTC."
    every = "" if rhythm is None else f", every {duration(1000 * rhythm)}"
    length = duration(1000 * lengths[len(lengths) // 2])
    return f"It comes in {len(found)} bursts of about {length}{every}, from {clock(start)} UTC on."


def duration(milliseconds: float) -> str:
    if milliseconds >= 120_000:
        return f"{_amount(milliseconds / 60_000)} min"
    return f"{_amount(milliseconds / 1000)} s" if milliseconds >= 999.5 else f"{_amount(milliseconds)} ms"


def _times(count: float) -> str:
    return "once" if _amount(count) == "1" else f"{_amount(count)} times"


def _percent(share: float) -> str:
    return f"{_amount(100 * share)}%"


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 9.95 else f"{round(value, 3):.2g}"
