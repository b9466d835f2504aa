"""Turns a service's courses into stored incidents: their ids, whether they are news, and what explains them."""

import hashlib
import sqlite3
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import count
from math import sqrt

import numpy as np
from msgspec.structs import replace

from delagd.history import journal
from delagd.history.courses import Course, release
from delagd.history.evidence import BIN_SECONDS, Bins
from delagd.history.examining import Findings
from delagd.history.incidents import open_incidents, read_record, write_record
from delagd.history.rows import to_seconds, to_time
from delagd.model.incidents import Incident, Point, Record, Release, Stage, Stretch, Surge, Toll
from delagd.model.window import Window

VIOLATIONS_TO_ALERT = 10
_ID_BYTES = 5
_MOST = 0.5
_SURGE_FACTOR, _SURGE_DEVIATIONS = 2, 6
_SURGE_SECONDS = 900
"""Traffic is compared between so long before an incident's start, and so long after."""
_NAMED_SURGES = 3


@dataclass(frozen=True)
class Scene:
    """The window that is being stored."""

    window: Window
    findings: Mapping[int, Findings]
    """By class id."""
    bins: Mapping[str, Bins]
    """By service."""


Revision = tuple[Incident | None, Incident]
"""An incident as it was, if it was, and as it is."""


def publish(connection: sqlite3.Connection, replays: Mapping[str, journal.Replay], scene: Scene) -> list[Revision]:
    """Services go by the strength of their claim, so that an echo finds the incident that explains it."""
    revisions, matched = [], set[str]()
    courses = [(service, course) for service, replay in replays.items() for course in replay.courses]
    for service, course in sorted(courses, key=lambda each: _claim(*each), reverse=True):
        stored = next((each for each in _overlapping(connection, service, course) if each not in matched), None)
        old = read_record(connection, stored) if stored else None
        if old is None and not _is_named(course) and not _stands_alone(connection, service, course):
            continue
        new = _record(connection, service, course, old)
        matched.add(new.incident.id)
        if not (replays[service].is_current or (replays[service].former and not course.is_open)):
            # It has seen only a part of history, so it may add to what is known but not take away.
            if old is not None and (old.incident.end is None or old.incident.requests >= new.incident.requests):
                continue
            new = replace(new, incident=_ended(new.incident))
        new = _explained(connection, new, service, course, scene)
        if new != old:
            write_record(connection, new)
            revisions.append((old and old.incident, new.incident))
    for service, replay in replays.items():
        gone = {each for course in replay.former for each in _overlapping(connection, service, course)} - matched
        connection.executemany("DELETE FROM incidents WHERE id = ?", [(each,) for each in gone])
    for incident in open_incidents(connection):
        replay = replays.get(incident.service or "")
        # An older run of windows left it open, and the watch no longer knows it.
        if (
            replay
            and replay.is_current
            and incident.id not in matched
            and (old := read_record(connection, incident.id))
        ):
            write_record(connection, replace(old, incident=_ended(incident)))
            revisions.append((incident, _ended(incident)))
    return revisions


def call_off(
    connection: sqlite3.Connection, incident: Incident, classes: Collection[int] | None, *, accepted: bool
) -> Incident:
    """Ends an open incident for these classes, or for all, without evidence that it is over."""
    service = incident.service or ""
    watch, old = journal.newest_watch(connection, service), read_record(connection, incident.id)
    assert old is not None
    new = replace(old, incident=_ended(incident))
    if watch.courses and (course := watch.courses[-1]).is_open:
        release(watch, classes)
        course.accepted = accepted and not course.is_open
        journal.replace_newest_watch(connection, service, watch)
        new = _record(connection, service, course, old)
    write_record(connection, new)
    return new.incident


def _is_named(course: Course) -> bool:
    return any(each.named for each in course.spells)


def _claim(service: str, course: Course) -> tuple[bool, float]:
    """A service that holds most of the added time goes before "no one service"."""
    added_ms = sum(point[-1] for spell in course.spells for point in spell.points.values())
    return _is_named(course), added_ms * (1 if service else _MOST)


def _stands_alone(connection: sqlite3.Connection, service: str, course: Course) -> bool:
    """For trouble that no comparison has laid to the service: it does harm, and no other incident explains it."""
    tolls = _tolls(connection, course)
    if sum(each.violations for each in tolls) < VIOLATIONS_TO_ALERT:
        return False
    others = connection.execute(
        "SELECT id FROM incidents WHERE service != :service AND is_open IN (0, 1) AND last_struck >= :start"
        " AND min(last_struck, :last) - max(start, :start) >= :most",
        {"service": service, "start": course.start, "last": course.last, "most": _MOST * (course.last - course.start)},
    ).fetchall()
    records = [record for (each,) in others if (record := read_record(connection, each))]
    explained = {name for each in records for name in each.incident.classes}
    return sum(each.violations for each in tolls if each.request_class not in explained) >= VIOLATIONS_TO_ALERT


def _overlapping(connection: sqlite3.Connection, service: str, course: Course) -> list[str]:
    rows = connection.execute(
        "SELECT id FROM incidents WHERE is_open IN (0, 1) AND last_struck >= ? AND start <= ? AND service = ?"
        " ORDER BY start",
        (int(course.start), course.last, service),
    )
    return [each for (each,) in rows]


def _record(connection: sqlite3.Connection, service: str, course: Course, old: Record | None) -> Record:
    """The course's times and totals, laid over what is stored."""
    tolls, start, last = _tolls(connection, course), _time(course.start), _time(course.last)
    classes, violations = tuple(each.request_class for each in tolls), sum(each.violations for each in tolls)
    known = old and old.incident
    alerted_classes = (known and known.alerted_classes) or (classes if violations >= VIOLATIONS_TO_ALERT else ())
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


def _ended(incident: Incident) -> Incident:
    stages = tuple(replace(each, end=each.end or incident.last_struck) for each in incident.stages)
    return replace(incident, end=incident.last_struck, stages=stages)


def _tolls(connection: sqlite3.Connection, course: Course) -> list[Toll]:
    sums: dict[int, tuple[float, float]] = {}
    for spell in course.spells:
        for class_id, (struck, harmed) in spell.tolls.items():
            before = sums.get(class_id, (0.0, 0.0))
            sums[class_id] = before[0] + struck, before[1] + harmed
    names = connection.execute(
        "SELECT id, name FROM classes WHERE id IN (SELECT value FROM json_each(?))", (str([*sums]),)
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


def _explained(connection: sqlite3.Connection, record: Record, service: str, course: Course, scene: Scene) -> Record:
    """With what this window's analyses say of it."""
    incident, worst, bins = record.incident, record.worst, scene.bins.get(service)
    if bins is not None:
        bins = bins[(bins["time"] > course.start - BIN_SECONDS) & (bins["time"] <= course.last)]
        stretches = _stretches(service, course, bins, scene)
        if worst is not None and all(_where(each) != _where(worst) for each in stretches.values()):
            stretches[0] = worst
        worst = max(
            stretches.values(), key=lambda each: (bool(each.changes), each.violations, each.requests), default=worst
        )
        sightings = [each for owner in stretches if owner for each in scene.findings[owner].sightings]
        found = [
            each.id
            for each in sightings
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
            patterns=tuple(dict.fromkeys((*incident.patterns, *found))),
            releases=(*incident.releases, *(Release(each, seen) for each in sorted(versions))),
            surges=tuple(sorted(surges.values(), key=lambda each: each.before - each.during)),
            example=next(iter(worst.examples), None) if worst else None,
        )
    return replace(record, incident=replace(incident, summary=_summary(incident, worst)), worst=worst)


def _where(stretch: Stretch) -> tuple[str, datetime]:
    return stretch.request_class, stretch.end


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
    if start > course.start + _SURGE_SECONDS or seconds < min(end - start, 60) * _MOST:
        return []
    whole, surges = scene.bins[service], []
    during, in_all = (np.bincount(each["class_id"], each["requests"]) for each in (bins, whole))
    for class_id in np.flatnonzero(during).tolist():
        (rate,) = connection.execute(
            "SELECT 1.0 * sum(requests) / sum(window_end - window_start) FROM windows"
            " WHERE class_id = ? AND window_end BETWEEN ? AND ?",
            (class_id, course.start - max(_SURGE_SECONDS, end - start), course.start),
        ).fetchone()
        result = scene.findings[class_id].result
        requests, expected = result.requests * float(during[class_id] / in_all[class_id]), (rate or 0) * seconds
        if rate is not None and requests > max(
            _SURGE_FACTOR * expected, expected + _SURGE_DEVIATIONS * sqrt(expected + 1)
        ):
            surges.append(Surge(result.name, round(60 * rate, 1), round(60 * requests / seconds, 1)))
    return surges


def _summary(incident: Incident, worst: Stretch | None) -> str:
    changes = worst.changes if worst else ()
    said = [each.summary for each in changes if (each.kind == "failures") == (incident.kind == "failures")]
    if said:
        what = said[0]
    elif incident.service is None:
        what = "Requests got slower, and no one service is at fault."
    else:
        what = (
            f"Requests fail in {incident.service}."
            if incident.kind == "failures"
            else f"{incident.service} got slower."
        )
    return " ".join([what, *map(_surge_in_words, incident.surges[:_NAMED_SURGES])])


def _surge_in_words(surge: Surge) -> str:
    return (
        f"The traffic of {surge.request_class} rose from {surge.before:,.0f} to {surge.during:,.0f} requests a minute."
    )


def _whole(requests: float) -> int:
    return max(0, round(requests))


def _time(seconds: float) -> datetime:
    return datetime.fromtimestamp(int(seconds), UTC)


def _new_id(connection: sqlite3.Connection, service: str, start: datetime) -> str:
    ids = (hashlib.blake2s(f"{service} {start} {twin}".encode(), digest_size=_ID_BYTES).hexdigest() for twin in count())
    return next(
        each for each in ids if not connection.execute("SELECT 1 FROM incidents WHERE id = ?", (each,)).fetchone()
    )
