"""What a worker does with one window of one class. It does no input or output."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from delagd import causes
from delagd.causes import Profile
from delagd.config.classes import RequestClass
from delagd.config.settings import DetectionSettings
from delagd.history.blocks import Block, References
from delagd.history.evidence import tally
from delagd.history.identity import Sighting, Tracked, identify, score_missed
from delagd.history.learning import Learner, Lesson, judged
from delagd.history.rows import root_key, to_seconds
from delagd.history.sequential import burst
from delagd.model.results import Example, Result
from delagd.model.table import RequestTable
from delagd.model.trails import Trail
from delagd.model.window import Window

_EXAMPLES = 3
_CLEARLY = 0.3
"""Of the price of an incident."""


@dataclass(frozen=True)
class Past:
    """All that the analysis of one window of one class needs of history and the settings."""

    request_class: RequestClass
    window: Window
    since: int
    """Its start or, where windows overlap, the end of the one before."""
    detection: DetectionSettings
    min_requests: int
    references: References = field(default_factory=References)
    profiles: Mapping[int, bytes] = field(default_factory=dict)
    """By the start of their block. They are packed, as a large system's take megabytes each."""
    tracked: Sequence[Tracked] = ()
    incidents: frozenset[str] = frozenset()
    """The services of those that strike the class."""


@dataclass(frozen=True)
class BaselineOnly:
    """Of a window that only serves the baseline."""

    request_class: RequestClass
    lesson: Lesson


@dataclass(frozen=True)
class Findings:
    request_class: RequestClass
    lesson: Lesson
    result: Result
    enough_traffic: bool
    sightings: Sequence[Sighting] = ()
    lasted: Sequence[str] = ()
    """The ids of the changed causes that have become usual by lasting."""
    bins: Mapping[str, bytes] = field(default_factory=dict)
    examples: Mapping[str, tuple[Example, ...]] = field(default_factory=dict)
    """Both are by service."""
    profile: bytes | None = None
    """Packed, if the window is one that could be accepted."""
    idle_seconds: int = 0
    usual_rate: float | None = None
    """Requests a second in the baseline, where that tells."""


@dataclass(frozen=True)
class Report:
    """With an account of the read."""

    findings: Findings | BaselineOnly
    spans: int = 0
    dropped: Mapping[str, int] = field(default_factory=dict)
    repaired: Mapping[str, int] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    stage_seconds: Mapping[str, float] = field(default_factory=dict)
    cost: Mapping[str, int] = field(default_factory=dict)


def survey(table: RequestTable, past: Past, gap: str | None = None) -> BaselineOnly:
    """Nothing is searched for, so the class needs no SLO."""
    if gap is not None or not len(table):
        return BaselineOnly(past.request_class, Lesson())
    learner, profile = Learner(past.references, past.profiles, past.request_class.slo.ms), causes.summarize(table)
    block = _block(past, profile)
    if learner.usual is not None:
        block = judged(block, learner.compare(profile, learner.usual))
    learner.learn(block, profile, past.incidents)
    learner.doubt_later()
    return BaselineOnly(past.request_class, learner.lesson)


def examine(table: RequestTable, past: Past, gap: str | None = None) -> Findings:
    """`gap` says why some of the window's spans are known to be missing. Such a window gives no all-clear."""
    request_class, learner = past.request_class, Learner(past.references, past.profiles, past.request_class.slo.ms)
    profile = causes.summarize(table)
    rush = learner.in_a_rush_hour(profile)
    result, _, trails = causes.examine(
        table,
        request_class.slo.ms,
        name=request_class.name,
        method=past.detection.method,
        seed=past.detection.seed,
        baseline=rush[0] if rush else learner.usual,
        gap=gap,
        profile=profile,
    )
    if not len(table):
        return Findings(request_class, Lesson(), result, False, _sight(table, result, past, past.tracked, False))
    trails, bursts = _telling(trails, result, past.incidents | learner.lately_at_fault)
    block = judged(_block(past, profile), rush[1] if rush else result)
    if bursts and block.outcome != "worse":
        # A long window may be the same on the whole, and yet hold minutes of an incident.
        block = block._replace(outcome="worse", services=bursts)
    if gap is None:
        learner.learn(block, profile, past.incidents)
    lasted = [each.id for each in past.tracked if each.changed and each.service in past.references.became_usual]
    tracked = [replace(each, changed=False) if each.id in lasted else each for each in past.tracked]
    sightings = _sight(table, result, past, tracked, rush is not None)
    if worded := tuple(each.pattern for each in sightings if each.pattern is not None):
        result = replace(result, patterns=worded)
    is_acceptable = result.comparison == "worse" or bursts or past.incidents
    return Findings(
        request_class,
        learner.lesson,
        result,
        _has_enough_traffic(table, past),
        sightings,
        lasted,
        tally(trails, past.since),
        _examples(table, trails),
        causes.pack(profile) if is_acceptable else None,
        _idle_seconds(profile, past.window),
        learner.usual_rate,
    )


def _telling(trails: Iterable[Trail], result: Result, troubled: Set[str]) -> tuple[list[Trail], frozenset[str]]:
    """One trail for each service and kind, and the services whose trail shows trouble by itself.

    Of several it is the first, unless another is clearly stronger: to pick the luckiest would make evidence of chance.
    But a service that is known to be `troubled` must not seem well because the first is blind to it.
    """
    chosen: dict[tuple[str, str], tuple[Trail, float]] = {}
    for trail in trails:
        trail, key = _in_the_light_of(result, trail), (trail.service or "", trail.kind)
        strength = burst(trail)
        first, to_beat = chosen.setdefault(key, (trail, strength))
        is_blind = key[0] in troubled and first.struck.sum() <= first.chance * len(first.struck)
        if is_blind or strength > to_beat + _CLEARLY:
            chosen[key] = trail, strength
    bursts = frozenset(service for (service, _), (_, strength) in chosen.items() if strength >= 1)
    return [trail for trail, _ in chosen.values()], bursts


def _in_the_light_of(result: Result, trail: Trail) -> Trail:
    """A comparison that names the service has ruled out drift, so chance needs only half of its margin for that."""
    if not trail.named:
        return trail
    # Otherwise, those that chance strikes are not harmed.
    is_more_often = any(each.service == trail.service and each.kind == "share" for each in result.changes)
    usual = trail.usual if is_more_often or trail.kind == "failures" else 0.0
    return dataclasses.replace(trail, chance=(trail.chance + trail.usual) / 2, usual=usual)


def _block(past: Past, profile: Profile) -> Block:
    return Block(past.since, to_seconds(past.window.end), "same", profile.rows)


def _idle_seconds(profile: Profile, window: Window) -> int:
    """A window whose traffic begins or ends within it must not pass for one with less traffic."""
    if profile.rows < 2 or not profile.seconds:
        return 0
    busy = profile.seconds * (profile.rows + 1) / (profile.rows - 1)
    return max(0, int((window.end - window.start).total_seconds() - busy))


def _has_enough_traffic(table: RequestTable, past: Past) -> bool:
    return round(table.count()) >= past.min_requests


def _sight(
    table: RequestTable, result: Result, past: Past, tracked: Sequence[Tracked], rush_hour: bool
) -> list[Sighting]:
    """Every open cause gets a sighting, found or not."""
    class_key, found = (past.request_class.name, root_key(past.request_class)), []
    if _has_enough_traffic(table, past):
        found = identify(table, result, tracked, class_key, rush_hour=rush_hour)
    missed = [each for each in tracked if each.is_open and all(each.id != other.id for other in found)]
    return found + [score_missed(table, result, each, rush_hour=rush_hour) for each in missed]


def _examples(table: RequestTable, trails: Iterable[Trail]) -> dict[str, tuple[Example, ...]]:
    """The slowest of the requests that each service harmed or, if it is known to be at fault, struck."""
    starts: dict[str, list[float]] = {}
    for trail in trails:
        chosen = trail.harmed if trail.harmed.any() or not trail.named else trail.struck
        if chosen.any() and (trail.named or (trail.service or "") not in starts):
            starts.setdefault(trail.service or "", []).extend(trail.start[chosen])
    if table.start is None or not table.trace_ids:
        return {}
    examples = {}
    for service, chosen_starts in starts.items():
        rows = np.flatnonzero(np.isin(table.start, chosen_starts))
        slowest = rows[np.argsort(-table.latency[rows])[:_EXAMPLES]]
        examples[service] = tuple(Example(table.trace_ids[row], float(table.latency[row])) for row in slowest)
    return examples
