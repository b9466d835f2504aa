"""Keeps history bounded: rolls old windows up into hours, and drops what has passed its retention.

Age counts from the newest window with requests, not from the clock, so a wrong clock loses nothing.
"""

import sqlite3
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import groupby
from typing import Any

from delagd.causes import share
from delagd.config.settings import Settings
from delagd.history.blocks import DAY, HOUR
from delagd.history.chronicle import call_off
from delagd.history.database import History
from delagd.history.incidents import open_incidents
from delagd.history.patterns import drop_unobserved
from delagd.history.rows import insert, to_seconds

ROLLED_UP_AFTER = 2 * DAY
# Naming the owners lets SQLite walk the primary keys instead of every row.
_ALL_WINDOWS = "windows WHERE class_id IN (SELECT class_id FROM marks)"
_ALL_OBSERVATIONS = "observations WHERE pattern_id IN (SELECT id FROM patterns)"
_OF_A_CLASS = "observations WHERE pattern_id IN (SELECT id FROM patterns WHERE class_id = ?)"

ByColumn = dict[str, Any]


def tidy(history: History, settings: Settings, now: datetime) -> None:
    with history.writing() as connection:
        query = "SELECT max(busy_until) FROM marks WHERE busy_until <= ?"
        (present,) = connection.execute(query, (to_seconds(now),)).fetchone()
        if not present:
            return
        retention, usual_after = (
            settings.history.retention.total_seconds(),
            settings.baseline.usual_after.total_seconds(),
        )
        for incident in open_incidents(connection):
            # Its requests have stopped for good, as when a service is retired.
            if to_seconds(incident.last_struck) < present - usual_after and _has_passed(
                connection, present, usual_after
            ):
                call_off(connection, incident, None, accepted=False)
        if _has_passed(connection, present, retention):
            _prune(connection, present - retention)
        if _has_passed(connection, present, ROLLED_UP_AFTER):
            until = (present - ROLLED_UP_AFTER) // HOUR * HOUR
            due = connection.execute("SELECT class_id, rolled_until FROM marks WHERE rolled_until < ?", (until,))
            for owner, since in due.fetchall():
                _roll_up(connection, owner, since // HOUR * HOUR, until)


def forget_future(history: History, now: datetime) -> int:
    """Drops the empty windows that were stored while the clock was ahead. Returns how many there were."""
    future = f"FROM {_ALL_WINDOWS} AND window_end > ? AND NOT requests"
    with history.reading() as connection:
        windows = connection.execute(f"SELECT class_id, window_end {future}", (to_seconds(now),)).fetchall()
    if not windows:
        return 0
    with history.writing() as connection:
        connection.executemany(f"DELETE FROM {_OF_A_CLASS} AND window_end = ?", windows)
        connection.executemany("DELETE FROM windows WHERE class_id = ? AND window_end = ?", windows)
        connection.executemany(
            "UPDATE classes SET revision = random(), last_run = (SELECT busy_run FROM marks WHERE class_id = id)"
            " WHERE id = ? AND NOT json_extract(last_run, '$.result.requests')",
            {(owner,) for owner, _ in windows},
        )
    return len(windows)


def _has_passed(connection: sqlite3.Connection, present: int, seconds: float) -> bool:
    """Requests were seen in the first half of that time. So it is no leap, even of the spans' clocks as well."""
    query = f"SELECT 1 FROM {_ALL_WINDOWS} AND window_end > ? AND window_start < ? AND requests"
    return connection.execute(query, (present - seconds, present - seconds / 2)).fetchone() is not None


def _prune(connection: sqlite3.Connection, before: float) -> None:
    """Drops the windows that ended by then, and the causes and classes that are left without any."""
    owners = connection.execute(
        f"SELECT DISTINCT class_id FROM {_ALL_WINDOWS} AND window_end <= ?", (before,)
    ).fetchall()
    if not owners:
        return
    connection.execute(f"DELETE FROM {_ALL_WINDOWS} AND window_end <= ?", (before,))
    connection.execute(f"DELETE FROM {_ALL_OBSERVATIONS} AND window_end <= ?", (before,))
    connection.execute("DELETE FROM journal WHERE window_end <= ?", (before - DAY,))
    drop_unobserved(connection, [owner for (owner,) in owners])
    connection.executemany("UPDATE classes SET revision = random() WHERE id = ?", owners)
    connection.execute(
        "DELETE FROM classes WHERE NOT EXISTS (SELECT 1 FROM windows WHERE class_id = classes.id)"
        " AND NOT EXISTS (SELECT 1 FROM blocks WHERE class_id = classes.id AND until > ?)",
        (before,),
    )


def _roll_up(connection: sqlite3.Connection, owner: int, since: int, until: int) -> None:
    between = "window_end > ? AND window_end <= ?"
    windows = _rows(connection, f"windows WHERE class_id = ? AND {between} ORDER BY window_end", owner, since, until)
    for run in _unbroken_hours(windows):
        key = owner, run[0]["window_end"] - 1, run[-1]["window_end"]
        observations = _rows(connection, f"{_OF_A_CLASS} AND {between} ORDER BY pattern_id, window_end", *key)
        connection.execute(f"DELETE FROM windows WHERE class_id = ? AND {between}", key)
        connection.execute(f"DELETE FROM {_OF_A_CLASS} AND {between}", key)
        insert(connection, "windows", **(hour := _one_window(run)))
        for _, of_pattern in groupby(observations, key=lambda each: each["pattern_id"]):
            insert(connection, "observations", **_one_observation(list(of_pattern), hour))
    connection.execute("UPDATE marks SET rolled_until = ? WHERE class_id = ?", (until, owner))


def _unbroken_hours(windows: Sequence[ByColumn]) -> Iterator[list[ByColumn]]:
    """Runs of several windows within an hour. A gap stays one, so that a backfill can fill it."""
    for _, hour in groupby(windows, key=lambda each: ((each["window_end"] - 1) // HOUR, each["slo_ms"])):
        runs: list[list[ByColumn]] = []
        for window in hour:
            if not runs or window["window_start"] > runs[-1][-1]["window_end"]:
                runs.append([])
            runs[-1].append(window)
        yield from (run for run in runs if len(run) > 1)


def _one_window(run: Sequence[ByColumn]) -> ByColumn:
    sums = _sums(run, "requests", "violations", "analyzed_requests", "parts", "idle_seconds")
    scores = {
        column: share(sum(each[column] * each["violations"] for each in run), sums["violations"])
        for column in ("precision", "recall", "f1")
    }
    enough_traffic = any(each["enough_traffic"] for each in run)
    return run[-1] | sums | scores | {"window_start": run[0]["window_start"], "enough_traffic": enough_traffic}


def _one_observation(parts: Sequence[ByColumn], hour: ByColumn) -> ByColumn:
    """Its state is the last, unless that would hide the hour's news."""
    sums = _sums(parts, "requests", "violations", "trials")
    hits, states = sums["violations"], [each["state"] for each in parts]
    news = [each for each in ("new", "regressed") if each in states and states[-1] != "resolved"]
    return {
        **parts[-1],
        **sums,
        "window_end": hour["window_end"],
        "state": (*news, states[-1])[0],
        "precision": share(hits, sums["requests"]),
        "recall": share(hits, hour["violations"]),
        "f1": share(2 * hits, sums["requests"] + hour["violations"]),
        "impact": share(hits, hour["requests"]),
    }


def _sums(rows: Sequence[ByColumn], *columns: str) -> ByColumn:
    return {column: sum(each[column] for each in rows) for column in columns}


def _rows(connection: sqlite3.Connection, source: str, *values: int) -> list[ByColumn]:
    cursor = connection.execute(f"SELECT * FROM {source}", values)
    columns = [each[0] for each in cursor.description]
    return [dict(zip(columns, row, strict=True)) for row in cursor]
