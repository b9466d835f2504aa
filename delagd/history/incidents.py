"""Reads and writes the stored incidents."""

import sqlite3
import zlib
from datetime import datetime

import msgspec

from delagd.history.rows import inflate, to_json, to_seconds
from delagd.model.incidents import Incident, Point, Record, Stretch


def read_incidents(
    connection: sqlite3.Connection, since: datetime | None = None, limit: int | None = None
) -> list[Incident]:
    """The open ones, the most harmful first; then those that ended at `since` or later, the newest first."""
    rows = connection.execute(
        "SELECT incident FROM incidents WHERE is_open = 1 OR (is_open = 0 AND last_struck >= ?)"
        " ORDER BY is_open DESC, is_open * violations DESC, start DESC, id LIMIT ?",
        (0 if since is None else to_seconds(since), -1 if limit is None else limit),
    )
    return [msgspec.json.decode(text, type=Incident) for (text,) in rows]


def open_incidents(connection: sqlite3.Connection) -> list[Incident]:
    """The most harmful first."""
    rows = connection.execute("SELECT incident FROM incidents WHERE is_open = 1 ORDER BY violations DESC, id")
    return [msgspec.json.decode(text, type=Incident) for (text,) in rows]


def read_record(connection: sqlite3.Connection, incident_id: str) -> Record | None:
    row = connection.execute("SELECT incident, details FROM incidents WHERE id = ?", (incident_id,)).fetchone()
    if row is None:
        return None
    details = msgspec.json.decode(inflate(row[1]), type=tuple[int, tuple[Point, ...], Stretch | None])
    return Record(msgspec.json.decode(row[0], type=Incident), *details)


def write_record(connection: sqlite3.Connection, record: Record) -> None:
    incident = record.incident
    times = to_seconds(incident.start), to_seconds(incident.last_struck), incident.end is None
    details = zlib.compress(msgspec.json.encode((record.step_seconds, record.series, record.worst)))
    connection.execute(
        "INSERT OR REPLACE INTO incidents (id, service, start, last_struck, is_open, violations, incident, details)"
        " VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
        (incident.id, incident.service or "", *times, incident.violations, to_json(incident), details),
    )
