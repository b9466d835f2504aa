"""Writes up a course as an incident's record: its times and totals, and what a window's analyses say of it."""

import hashlib
import sqlite3
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import count
from math import sqrt

import numpy as np
from msgspec.structs import replace

from delagd.history.blocks import HOUR
from delagd.history.courses import Course
from delagd.history.evidence import BIN_SECONDS, NO_BINS, Bins
from delagd.history.examining import Findings
from delagd.history.rows import to_json, to_seconds, to_time
from delagd.model.incidents import Incident, Point, Record, Release, Stage, Stretch, Surge, Toll
from delagd.model.window import Window
from delagd.report.incident_summary import summary

VIOLATIONS_TO_ALERT = 10
_ID_BYTES = 5
_SURGE_FACTOR, _SURGE_DEVIATIONS = 2, 6
_SURGE_SECONDS = (20, 900)
"""Traffic is compared over at least the first, and at most the second, before and after an incident's start."""


@dataclass(frozen=True)
class Scene:
    """The window that is being stored."""

    window: Window
    findings: Mapping[int, Findings]
    """By class id."""
    bins: Mapping[str, Bins]
    """By service."""


def written_up(connection: sqlite3.Connection, service: str, course: Course, old: Record | None) -> Record:
    """The course's times and totals, laid over what is stored."""
    tolls, start, last = tolls_of(connection, course), _time(course.start), _time(course.last)
    classes, violations = tuple(each.request_class for each in tolls), sum(each.violations for each in tolls)
    known = old and old.incident
    alerted_classes = (known and known.alerted_classes) or (classes if is_harmful(course) else ())
    stages = [
        Stage(
            each.kind,
            _time(each.start),
            None if each.over_at is None else _time(each.last),
            *(_whole(sum(column)) for column in zip(*each.tolls.values(), strict=True)),
        )
        for each in course.spells
    ]
    incident = Incident(
        id=known.id if known else _new_id(connection, service, start),
        service=service or None,
        kind="failures" if any(each.kind == "failures" for each in stages) else "slowdown",
        summary=known.summary if known else "",
        start=start,
        end=None if course.is_open else last,
        classes=classes,
        patterns=known.patterns if known else (),
        requests=sum(each.requests for each in tolls),
        violations=violations,
        alerted=bool(alerted_classes),
        alerted_classes=alerted_classes,
        last_struck=last,
        accepted=course.accepted,
        stages=tuple(sorted(stages, key=lambda each: each.start)),
        tolls=tuple(tolls),
        releases=known.releases if known else (),
        surges=known.surges if known else (),
        example=known.example if known else None,
    )
    return Record(incident, course.step, _series(course), old.worst if old else None)


def is_harmful(course: Course) -> bool:
    """Enough violations within an hour or, in a quiet class, in most of the requests that it struck."""
    points = _series(course)
    times, total = (
        np.array([to_seconds(each.start) for each in points]),
        np.cumsum([0, *(each.violations for each in points)]),
    )
    in_an_hour = total[1:] - total[np.searchsorted(times, times - HOUR, side="right")]
    struck, harmed = np.sum([toll for each in course.spells for toll in each.tolls.values()], axis=0)
    return bool(harmed >= VIOLATIONS_TO_ALERT and (in_an_hour.max() >= VIOLATIONS_TO_ALERT or 2 * harmed > struck))


def ended(incident: Incident) -> Incident:
    stages = tuple(replace(each, end=each.end or incident.last_struck) for each in incident.stages)
    return replace(incident, end=incident.last_struck, stages=stages)


def tolls_of(connection: sqlite3.Connection, course: Course) -> list[Toll]:
    sums: dict[int, tuple[float, float]] = {}
    for spell in course.spells:
        for class_id, (struck, harmed) in spell.tolls.items():
            before = sums.get(class_id, (0.0, 0.0))
            sums[class_id] = before[0] + struck, before[1] + harmed
    names = connection.execute(
        "SELECT id, name FROM classes WHERE id IN (SELECT value FROM json_each(?))", (to_json([*sums]),)
    )
    tolls = [Toll(name, *map(_whole, sums[class_id])) for class_id, name in names if sums[class_id][0]]
    return sorted(tolls, key=lambda each: (-each.violations, -each.requests, each.request_class))


def _series(course: Course) -> tuple[Point, ...]:
    """Spells of both kinds may count the same requests, but never the same struck ones."""
    steps: dict[int, list[list[float]]] = {}
    for spell in course.spells:
        for step, values in spell.points.items():
            steps.setdefault(step, []).append(values)
    points = []
    for step in sorted(steps):
        requests, *others = zip(*steps[step], strict=True)
        struck, harmed, added_ms = map(sum, others)
        counts = round(max(*requests, struck)), round(struck), _whole(harmed)
        points.append(Point(to_time(step), *counts, round(added_ms / struck, 1) if struck else 0.0))
    return tuple(points)


def explained(connection: sqlite3.Connection, record: Record, course: Course, scene: Scene) -> Record:
    """With what this window's analyses say of it."""
    incident, service = record.incident, record.incident.service or ""
    bins = scene.bins.get(service, NO_BINS)
    bins = bins[(bins["time"] > course.start - BIN_SECONDS) & (bins["time"] <= course.last)]
    stretches = _stretches(service, course, bins, scene)
    # A window that is read again replaces what was known of it.
    rivals = {(each.request_class, each.end): each for each in (record.worst, *stretches.values()) if each}
    worst = max(rivals.values(), key=lambda each: _rank(each, incident), default=None)
    causes = [
        each.id
        for owner in stretches
        for each in scene.findings[owner].sightings
        if each.pattern and each.pattern.changed and each.pattern.service == incident.service
    ]
    versions = {change.release for each in stretches.values() for change in each.changes if change.release}
    versions -= {each.version for each in incident.releases}
    seen = max(incident.start, scene.window.start)
    surges = {
        each.request_class: each for each in (*_surges(connection, course, bins, service, scene), *incident.surges)
    }
    incident = replace(
        incident,
        patterns=tuple(dict.fromkeys((*incident.patterns, *causes))),
        releases=(*incident.releases, *(Release(each, seen) for each in sorted(versions))),
        surges=tuple(sorted(surges.values(), key=lambda each: each.before - each.during)),
        example=next(iter(worst.examples), None) if worst else None,
    )
    return replace(record, incident=replace(incident, summary=summary(incident, worst)), worst=worst)


def _rank(stretch: Stretch, incident: Incident) -> tuple[bool, int, int]:
    """One whose analysis says what the trouble is goes before a worse one that does not."""
    tells = any((each.kind == "failures") == (incident.kind == "failures") for each in stretch.changes)
    return tells, stretch.violations, stretch.requests


def _stretches(service: str, course: Course, bins: Bins, scene: Scene) -> dict[int, Stretch]:
    """By class id."""
    struck, harmed = Counter[int](), Counter[int]()
    for spell in course.spells:
        of_spell = (bins["failures"] == (spell.kind == "failures")) & np.isin(bins["class_id"], list(spell.tolls))
        of_spell &= (bins["time"] > spell.start - BIN_SECONDS) & (bins["time"] <= spell.last)
        for class_id, requests, violations in bins[of_spell][["class_id", "struck", "harmed"]].tolist():
            struck[class_id] += requests
            harmed[class_id] += violations
    stretches = {}
    for class_id in +struck:
        result = scene.findings[class_id].result
        changed = [each for each in result.patterns if each.changed and (each.service or "") == service]
        stretches[class_id] = Stretch(
            request_class=result.name,
            start=scene.window.start,
            end=scene.window.end,
            slo_ms=result.slo_ms,
            requests=round(struck[class_id]),
            violations=_whole(harmed[class_id]),
            changes=tuple(each for each in result.changes if each.service == service),
            cause=next(iter(changed), None),
            notices=result.notices,
            examples=scene.findings[class_id].examples.get(service, ()),
        )
    return stretches


def _surges(connection: sqlite3.Connection, course: Course, bins: Bins, service: str, scene: Scene) -> list[Surge]:
    """Of all classes that go through the service, whether or not they suffer."""
    start, end = to_seconds(scene.window.start), to_seconds(scene.window.end)
    seconds = min(end, course.last) - max(start, course.start)
    if start > course.start + _SURGE_SECONDS[1] or seconds < _SURGE_SECONDS[0] or not len(bins):
        return []
    whole, surges = scene.bins[service], []
    during, in_all = (np.bincount(each["class_id"], each["requests"]) for each in (bins, whole))
    for class_id in np.flatnonzero(during).tolist():
        (rate,) = connection.execute(
            "SELECT 1.0 * sum(requests) / sum(window_end - window_start - idle_seconds) FROM windows"
            " WHERE class_id = ? AND window_end BETWEEN ? AND ?",
            (class_id, course.start - max(_SURGE_SECONDS[1], end - start), course.start),
        ).fetchone()
        findings = scene.findings[class_id]
        if (rate := findings.usual_rate if rate is None else rate) is None:
            continue
        requests, expected = findings.result.requests * float(during[class_id] / in_all[class_id]), rate * seconds
        if requests > max(_SURGE_FACTOR * expected, expected + _SURGE_DEVIATIONS * sqrt(expected + 1)):
            surges.append(Surge(findings.result.name, round(60 * rate, 1), round(60 * requests / seconds, 1)))
    return surges


def _whole(requests: float) -> int:
    return max(0, round(requests))


def _time(seconds: float) -> datetime:
    return datetime.fromtimestamp(int(seconds), UTC)


def _new_id(connection: sqlite3.Connection, service: str, start: datetime) -> str:
    ids = (hashlib.blake2s(f"{service} {start} {twin}".encode(), digest_size=_ID_BYTES).hexdigest() for twin in count())
    return next(
        each for each in ids if not connection.execute("SELECT 1 FROM incidents WHERE id = ?", (each,)).fetchone()
    )
