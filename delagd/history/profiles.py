"""Stores each window's profile with its verdict, and reads those that a later window is judged against."""

import sqlite3
from datetime import datetime, timedelta

import msgspec

from delagd.changes import Profile
from delagd.history.rows import to_json, to_seconds, to_time
from delagd.model.window import Window
from delagd.tracking.precedents import Acceptance, Precedent, References, references, worth_keeping
from delagd.tracking.verdicts import Past, Verdict, pack, unpack

_ROW = "class_id = ? AND window_end = ?"


def store_profile(
    connection: sqlite3.Connection, owner: int, window: Window, profile: Profile | None, verdict: Verdict | None
) -> None:
    """Without a verdict it is left to be judged, and so is every later one: their baselines may now differ."""
    end = to_seconds(window.end)
    content: tuple[str | None, bytes | None] = None, None
    if profile is not None:
        content = to_json(verdict or Verdict()), pack(profile)
    row = (owner, end, to_seconds(window.start), profile is None or verdict is not None, *content)
    connection.execute("INSERT OR REPLACE INTO profiles VALUES (?, ?, ?, ?, ?, ?)", row)
    doubt_after(connection, owner, window.end)


def doubt_after(connection: sqlite3.Connection, owner: int | None, end: datetime) -> None:
    update = "UPDATE profiles SET is_judged = 0 WHERE class_id = ? AND window_end > ? AND verdict NOT NULL"
    connection.execute(update, (owner, to_seconds(end)))


def store_verdict(connection: sqlite3.Connection, owner: int | None, end: datetime, verdict: Verdict) -> bool:
    """Returns whether it differs from the one before."""
    key = (owner, to_seconds(end))
    (text,) = connection.execute(f"SELECT verdict FROM profiles WHERE {_ROW}", key).fetchone()
    connection.execute(f"UPDATE profiles SET is_judged = 1, verdict = ? WHERE {_ROW}", (to_json(verdict), *key))
    return msgspec.json.decode(text, type=Verdict) != verdict


def thin_profiles(connection: sqlite3.Connection, owner: int, end: datetime, usual_after: timedelta) -> None:
    """Drops those before `end` that no later window needs."""
    stored = precedents(connection, owner, end)
    unneeded = set(stored) - set(worth_keeping(end, stored, usual_after))
    connection.executemany(f"DELETE FROM profiles WHERE {_ROW}", [(owner, to_seconds(each.end)) for each in unneeded])
    connection.execute(
        "DELETE FROM acceptances WHERE class_id = :owner"
        " AND until < (SELECT min(window_end) FROM profiles WHERE class_id = :owner)",
        {"owner": owner},
    )


def precedents(connection: sqlite3.Connection, owner: int | None, before: datetime) -> list[Precedent]:
    """Oldest first."""
    query = "SELECT window_end, verdict FROM profiles WHERE class_id = ? AND window_end < ? ORDER BY window_end"
    return [
        Precedent(to_time(end), None if text is None else msgspec.json.decode(text, type=Verdict).changed)
        for end, text in connection.execute(query, (owner, to_seconds(before)))
    ]


def first_unjudged(connection: sqlite3.Connection, owner: int | None) -> Window | None:
    query = "SELECT window_start, window_end FROM profiles WHERE class_id = ? AND NOT is_judged ORDER BY window_end"
    row = connection.execute(query, (owner,)).fetchone()
    return None if row is None else Window(*map(to_time, row))


def read_profile(connection: sqlite3.Connection, owner: int | None, end: datetime) -> Profile:
    return unpack(_read_packed(connection, owner, end))


def _read_packed(connection: sqlite3.Connection, owner: int | None, end: datetime) -> bytes:
    (packed,) = connection.execute(f"SELECT profile FROM profiles WHERE {_ROW}", (owner, to_seconds(end))).fetchone()
    return bytes(packed)


def has_profile(connection: sqlite3.Connection, owner: int | None, end: datetime) -> bool:
    """Or is known to have too little traffic for one."""
    return connection.execute(f"SELECT 1 FROM profiles WHERE {_ROW}", (owner, to_seconds(end))).fetchone() is not None


def read_references(
    connection: sqlite3.Connection, owner: int | None, window: Window, usual_after: timedelta
) -> References:
    rows = connection.execute("SELECT since, until FROM acceptances WHERE class_id = ? ORDER BY until", (owner,))
    acceptances = [Acceptance(*map(to_time, row)) for row in rows]
    return references(window, precedents(connection, owner, window.end), acceptances, usual_after)


def read_past(connection: sqlite3.Connection, owner: int | None, window: Window, usual_after: timedelta) -> Past:
    chosen = read_references(connection, owner, window, usual_after)
    ends = {*chosen.recent, *chosen.settled, *(each.end for each in chosen.daily)}
    return Past(chosen, {end: _read_packed(connection, owner, end) for end in ends})
