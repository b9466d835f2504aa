"""Decides which courses are incidents, and which stored incident each one is."""

import sqlite3
from collections.abc import Collection, Mapping

from msgspec.structs import replace

from delagd.history import journal
from delagd.history.courses import Course, release
from delagd.history.incidents import open_incidents, read_record, write_record
from delagd.history.records import VIOLATIONS_TO_ALERT, Scene, ended, explained, is_harmful, tolls_of, written_up
from delagd.history.sequential import QUIET_SECONDS
from delagd.model.incidents import Incident, Record

_MOST_OF_THE_TIME = 0.75

Revision = tuple[Incident | None, Incident]
"""An incident as it was, if it was, and as it is."""


def publish(connection: sqlite3.Connection, replays: Mapping[str, journal.Replay], scene: Scene) -> list[Revision]:
    """Courses go by the strength of their claim, so that an echo finds the incident that explains it."""
    revisions: list[Revision] = []
    matched: set[str] = set()
    courses = [(service, course) for service, replay in replays.items() for course in replay.courses]
    for service, course in sorted(courses, key=lambda each: _claim(*each), reverse=True):
        old = next((each for each in _stored(connection, service, course) if each.incident.id not in matched), None)
        if old is None:
            old = _forerunner(connection, course, matched) if service else None
            if old is None and not _is_news(connection, service, course):
                continue
        new = written_up(connection, service, course, old)
        matched.add(new.incident.id)
        if not (replays[service].is_current or (replays[service].former and not course.is_open)):
            # It has seen only a part of history, so it may add to what is known but not take away.
            if old is not None and (old.incident.end is None or old.incident.requests >= new.incident.requests):
                continue
            new = replace(new, incident=ended(new.incident))
        if (new := explained(connection, new, course, scene)) != old:
            write_record(connection, new)
            revisions.append((old.incident if old else None, new.incident))
    return revisions + _retract(connection, replays, matched)


def call_off(
    connection: sqlite3.Connection, incident: Incident, classes: Collection[int] | None, *, accepted: bool
) -> Incident:
    """Ends an open incident for these classes, or for all, without evidence that it is over."""
    service = incident.service or ""
    watch, old = journal.newest_watch(connection, service), read_record(connection, incident.id)
    assert old is not None
    new = replace(old, incident=ended(incident))
    if watch.courses and (course := watch.courses[-1]).is_open:
        release(watch, classes)
        course.accepted = accepted and not course.is_open
        journal.replace_newest_watch(connection, service, watch)
        new = written_up(connection, service, course, old)
    write_record(connection, new)
    return new.incident


def _claim(service: str, course: Course) -> tuple[bool, float]:
    """A service that holds most of the added time goes before "no one service", which is all that few requests show."""
    return bool(service) and course.is_named, course.added_ms * (1 if service else _MOST_OF_THE_TIME)


def _is_news(connection: sqlite3.Connection, service: str, course: Course) -> bool:
    """Trouble that no comparison has laid to a service must do harm, and no other incident may explain it."""
    if service and course.is_named:
        return True
    others = _during(
        connection,
        course,
        "service != ? AND min(last_struck, ?) - max(start, ?) >= ?",
        service,
        course.last,
        course.start,
        (course.last - course.start) / 2,
    )
    struck = {name for each in others for name in each.incident.classes}
    unexplained = sum(each.violations for each in tolls_of(connection, course) if each.request_class not in struck)
    return (unexplained >= VIOLATIONS_TO_ALERT and is_harmful(course)) or (course.is_named and not others)


def _forerunner(connection: sqlite3.Connection, course: Course, matched: Collection[str]) -> Record | None:
    """The same trouble, from before there was enough to tell whose it is."""
    found = _during(connection, course, "service = '' AND start >= ?", course.start - QUIET_SECONDS)
    classes = {each.request_class for each in tolls_of(connection, course)} if found else set()
    return next(
        (each for each in found if each.incident.id not in matched and classes & {*each.incident.classes}), None
    )


def _retract(
    connection: sqlite3.Connection, replays: Mapping[str, journal.Replay], matched: Collection[str]
) -> list[Revision]:
    """Drops the incidents that windows no longer show now that they were read again, and ends those left behind."""
    for service, replay in replays.items():
        # A long incident is in many windows.
        for course in {each.start: each for each in replay.former}.values():
            gone = [
                (each.incident.id,) for each in _stored(connection, service, course) if each.incident.id not in matched
            ]
            connection.executemany("DELETE FROM incidents WHERE id = ?", gone)
    current = {service for service, replay in replays.items() if replay.is_current}
    left = [each for each in open_incidents(connection) if (each.service or "") in current and each.id not in matched]
    for record in filter(None, (read_record(connection, each.id) for each in left)):
        write_record(connection, replace(record, incident=ended(record.incident)))
    return [(each, ended(each)) for each in left]


def _stored(connection: sqlite3.Connection, service: str, course: Course) -> list[Record]:
    return _during(connection, course, "service = ?", service)


def _during(connection: sqlite3.Connection, course: Course, condition: str, *values: object) -> list[Record]:
    rows = connection.execute(
        f"SELECT id FROM incidents WHERE is_open IN (0, 1) AND last_struck >= ? AND start <= ? AND {condition}"
        " ORDER BY start",
        (int(course.start), course.last, *values),
    )
    return [record for (each,) in rows.fetchall() if (record := read_record(connection, each))]
