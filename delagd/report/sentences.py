"""A change or a cause, in the plain sentences that a result carries."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

from delagd.model.predicates import AttributePredicate
from delagd.model.results import ChangeKind, Location, Mechanism
from delagd.model.table import CLIENT_SUFFIX, Site
from delagd.report.figures import brief, brief_percent, duration, listed

_LISTED_PERIODS = 3
_QUERY = re.compile(r"(SELECT|INSERT|UPDATE|UPSERT) ")
"""A client span without tags, whose name alone says that it goes to a database."""


@dataclass
class Marks:
    """The mechanisms of a delay, with the figures that show them."""

    mechanisms: list[Mechanism] = field(default_factory=list)
    call: Site | None = None
    """The call that times out or is repeated."""
    limit_ms: float = 0.0
    attempts: float = 0.0
    call_ms: float = 0.0
    """Of one of the repeated calls."""
    backoff_ms: float = 0.0
    failed: bool = False
    """Spans say that attempts failed or were given up on."""
    lead_share: float = 0.0
    """Of a link's delay, the part before the callee's span starts."""


@dataclass(frozen=True)
class Facts:
    """The times and calls are of the same requests: as they are, and as they usually would be."""

    site: Site
    location: Location
    caller: str
    """The service that the site's RPC is in."""
    service: str | None
    now_ms: float = 0.0
    usual_ms: float = 0.0
    now_calls: float = 1.0
    usual_calls: float = 1.0
    kind: ChangeKind | None = None
    """None for a cause that is not told by a change."""
    share: float = 1.0
    usual_share: float = 0.0
    is_whole: bool = False
    zone: tuple[str, str] | None = None
    in_zone: Sequence[str] = ()
    """The services that are slow there."""
    marks: Marks = field(default_factory=Marks)
    natural: bool = False

    @property
    def called(self) -> str:
        return called(self.site, self.caller)

    @property
    def amounts(self) -> str:
        return duration(self.now_ms) + (f" instead of {duration(self.usual_ms)}" if self.usual_ms else "")


def of_change(facts: Facts) -> str:
    has_share = facts.kind not in ("share", "failures") and not facts.zone and facts.share < 0.995
    return f"{_finding(facts)}{f', in {brief_percent(facts.share)} of requests' if has_share else ''}."


def of_cause(facts: Facts, tags: Sequence[AttributePredicate], added_ms: float, *, changed: bool) -> str:
    # The mark of a failed call is a symptom of the time-out or retry that is told below.
    is_told = bool({"timeout", "retries"} & set(facts.marks.mechanisms))
    conditions = [f"{each.service} has {each.condition()}" for each in tags if not (is_told and each.key == "error")]
    where = f"Where {' and '.join(conditions)}, " if conditions else ""
    longer = f"requests take {duration(added_ms)} longer than {'in the baseline' if changed else 'others'}"
    if not facts.site.rpc:
        return f"{f'{where}these' if where else 'These'} {longer}, and no one call holds that time."
    is_small_part = max(facts.now_ms - facts.usual_ms, facts.now_ms * (1 - facts.usual_share)) < added_ms / 4
    if is_small_part and not facts.kind and not facts.marks.mechanisms:
        return f"{f'{where}these' if where else 'These'} {longer}, in many calls; {facts.called} holds the most."
    return f"{where}{_finding(facts)}; these {longer}."


def _finding(facts: Facts) -> str:
    mechanisms, shares = facts.marks.mechanisms, ""
    if facts.kind in ("share", "failures"):
        shares = f"in {brief_percent(facts.share)} of requests, up from {brief_percent(facts.usual_share)}"
    if facts.zone:
        place = f"{'on the node' if 'node' in facts.zone[0] else 'in the zone'} {facts.zone[1]}"
        example = _time(facts) if not facts.is_whole else f"{facts.caller} takes {facts.amounts}"
        return f"Calls to {listed(facts.in_zone)} are slow {place}, and only there: {example}"
    if facts.kind == "failures":
        place = facts.site.rpc if facts.location != "network" else f"the call to {facts.called}"
        return f"{facts.service} fails {shares}; the failures begin in {place}"
    if "pause" in mechanisms:
        return f"{facts.service} pauses as a whole"
    if facts.location == "calls":
        return _count(facts, shares)
    if facts.kind == "share":
        return f"a slow path is taken {shares}: {_time(facts)}"
    if mechanisms == ["queueing"]:
        return f"requests from {facts.caller} wait {facts.amounts} before {facts.site.callee} starts"
    if mechanisms == ["way_back"]:
        return f"answers from {facts.site.callee} take {facts.amounts} to get back to {facts.caller}"
    if not facts.kind and 0 < facts.usual_share < 0.75 and facts.now_ms < 1.5 * facts.usual_ms:
        return f"{facts.called} takes {duration(facts.now_ms)}, as usual, but many other requests do not call it"
    return f"{_time(facts)}, at the slow end of its ordinary spread" if facts.natural else _time(facts)


def _count(facts: Facts, shares: str) -> str:
    caller, cost, marks = facts.caller, duration(facts.now_ms), facts.marks
    calls = f"{caller} {'runs the query' if facts.site.target_kind == 'database' else 'calls'} {facts.called}"
    if facts.kind == "unhidden":
        return f"{caller} waits {facts.amounts} for {facts.called}, which used to run beside a slower call"
    if facts.kind == "share":
        return f"{calls} {shares}, and it takes {cost} as it always did"
    if "retries" in marks.mechanisms and marks.failed:
        attempts = facts.now_calls if facts.kind else marks.attempts
        return f"{caller} retries {facts.called}, making {brief(attempts)} attempts"
    if facts.kind == "new_call" and facts.service != caller:
        return f"{caller} waits {facts.amounts} for {facts.called}, whose spans are new"
    if facts.kind == "new_call" and facts.now_calls < 1.5:
        return f"{caller} makes a call that it seldom made before, for {cost}: {facts.called}"
    if facts.kind == "new_call":
        return f"{calls} {_times(facts.now_calls)} for {cost}, which it seldom did before"
    instead = f" instead of {_times(facts.usual_calls)}" if facts.usual_calls else ""
    return f"{calls} {_times(facts.now_calls)}{instead}"


def _time(facts: Facts) -> str:
    site, service, amounts = facts.site, facts.caller, facts.amounts
    is_query = site.target_kind == "database" or _QUERY.match(site.rpc.removeprefix(f"{service}:"))
    match facts.location:
        case _ if facts.is_whole:
            return f"{facts.service} as a whole takes {amounts}"
        case "unknown":
            return f"{site.rpc} takes {amounts}"
        case _ if site.takes_a_connection:
            return f"{service} waits {amounts} for a pooled connection{f' to {site.target}' if site.target else ''}"
        case "root":
            return f"{site.rpc} spends {amounts} in its own code, outside any call"
        case "callee":
            return f"{site.rpc} spends {amounts} on its own work"
        case _ if site.callee:
            return f"{site.rpc} spends {amounts} on the way to and from {site.callee}"
        case _ if is_query:
            return f"{service} waits {amounts} for the database, on {facts.called}"
        case _ if site.target_kind:
            return f"{service} waits {amounts} for {facts.called}"
    return f"{site.rpc} waits {amounts}, on the network or in a callee that is not traced"


def called(site: Site, service: str) -> str:
    """`service` is the one that the site's RPC is in."""
    if site.target_kind == "queue" and site.target:
        return f"the queue {site.target}"
    operation = site.rpc
    if operation.endswith(CLIENT_SUFFIX):
        operation = operation.removesuffix(CLIENT_SUFFIX).removeprefix(f"{service}:")
    if site.target_kind == "database" and site.target and " " not in site.target:
        return f"{operation} ({site.target})"
    return site.callee or site.target or operation


def of_marks(facts: Facts, service_of: Callable[[str], str]) -> Iterator[str]:
    """The evidence for each mechanism."""
    marks, mechanisms = facts.marks, facts.marks.mechanisms
    caller = service_of(marks.call.rpc) if marks.call else ""
    call = called(marks.call, caller) if marks.call else ""
    if "pause" in mechanisms:
        yield (
            f"At the same moments, requests stall wherever they are in {facts.service}, or on their way in. That fits "
            "garbage collection, a CPU limit, a frozen host or a lock that all of them need."
        )
    elif facts.is_whole:
        yield "No one call holds the delay. That fits a CPU limit, a busy host or a slower runtime."
    if "pool" in mechanisms:
        yield "The time passes before any statement is sent: every connection is in use, or new ones are slow to open."
    if "timeout" in mechanisms:
        yield f"{caller} gives up on {call} after {duration(marks.limit_ms)} each time: a time-out."
    if "retries" in mechanisms and marks.failed:
        backoff = f", with {duration(marks.backoff_ms)} of back-off" if marks.backoff_ms >= 1 else ""
        retries = "It tries again" if facts.location == "calls" else f"{caller} retries {call}"
        attempts = "" if facts.location == "calls" else f", making {brief(marks.attempts)} attempts"
        yield f"{retries} after a failure{attempts}{backoff}."
    elif "retries" in mechanisms:
        yield f"{caller} idles between the calls, and none is marked as failed: these are retries, or a loop."
    elif "more_calls" in mechanisms:
        yield f"Each call takes {duration(marks.call_ms)}; it is their number that costs."
    if "rare_call" in mechanisms and facts.kind and facts.service == facts.caller:
        yield "That fits a cache miss, a fallback or new code."
    elif "rare_call" in mechanisms and not facts.kind:
        share = f"only {brief_percent(facts.usual_share)}" if facts.usual_share else "none"
        which = "this call" if marks.call == facts.site else f"the call that leads to it, {call}"
        yield (
            f"Of the healthy requests, {share} make {which}. Either it is seldom needed, as after a cache miss, "
            "or it is slow whenever it is made."
        )
    yield from _direction(facts)


def _direction(facts: Facts) -> Iterator[str]:
    mechanisms, callee = facts.marks.mechanisms, facts.site.callee
    if mechanisms == ["queueing"]:
        yield (
            f"The time passes before the span of {callee} starts: in its queue for a worker, or in {facts.caller} "
            "or its network, on the way there. Spans cannot tell those apart."
        )
    elif mechanisms == ["way_back"]:
        yield (
            f"The time passes after the span of {callee} has ended: the answer is large or slow to "
            "travel, or the caller is too busy to read it."
        )
    elif "way_back" in mechanisms:
        yield (
            f"{brief_percent(facts.marks.lead_share)} of the time passes before the callee's span starts, and the "
            "rest on the way back. That fits a slow network, or a host that is short of CPU."
        )


def grows_with(key: str, *, is_count: bool) -> str:
    return f"The {'number of calls' if is_count else 'delay'} grows with {key}."


def released(service: str | None, release: str) -> str:
    return f"{service} has a new release, {release}, which the baseline did not have."


def when(found: Sequence[tuple[float, float]], window: tuple[float, float], rhythm: float | None) -> str:
    """Times are Unix seconds."""

    def clock(seconds: float) -> str:
        layout = "%H:%M:%S" if window[1] - window[0] < 86_400 else "%Y-%m-%d %H:%M"
        return datetime.fromtimestamp(round(seconds, 3), UTC).strftime(layout)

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


def _times(count: float) -> str:
    return "once" if brief(count) == "1" else f"{brief(count)} times"
