"""Writes a run into history, and drops what has passed its retention. Call both within one transaction."""

import hashlib
import sqlite3
from collections import deque
from collections.abc import Collection, Sequence
from datetime import datetime
from itertools import count

from delagd.config.classes import RequestClass
from delagd.config.history import TrendSettings
from delagd.history.past import steps_before, steps_from
from delagd.history.reruns import MOST_IN_A_ROW, pass_on
from delagd.history.rows import OBSERVED, add_class, root_key, to_json, to_seconds
from delagd.history.signatures import Signature
from delagd.history.views import Run
from delagd.tracking.findings import Sighting
from delagd.tracking.identity import known_by
from delagd.tracking.states import MEMORY, State, Step, next_state

_ID_BYTES = 5


class OutdatedError(Exception):
    """Another process added or removed one of the class's patterns during the run, so a cause could get two ids."""


def record(
    connection: sqlite3.Connection,
    request_class: RequestClass,
    run: Run,
    sightings: Sequence[Sighting],
    known_ids: Collection[str],
    rules: TrendSettings,
) -> dict[str, State]:
    """Returns the patterns whose state in this window is news. `known_ids` are those that the run was told of."""
    key = (request_class.name, root_key(request_class))
    owner, end = add_class(connection, request_class), to_seconds(run.window.end)
    ids = dict(connection.execute("SELECT public_id, id FROM patterns WHERE class_id = ?", (owner,)))
    needed = {sighting.id for sighting in sightings}
    if (None in needed and ids.keys() - set(known_ids)) or needed - {None} - ids.keys():
        raise OutdatedError
    query = "SELECT reruns FROM windows WHERE class_id = ? AND window_end = ?"
    replaced, before = connection.execute(query, (owner, end)).fetchone(), _observed(connection, owner, end)
    _store_window(connection, owner, run)
    touched = []
    for sighting in sightings:
        public_id = sighting.id or _new_id(key, sighting, ids)
        if sighting.id is None:
            ids[public_id] = _insert(
                connection, "patterns", None, public_id, owner, end, end, to_json(sighting.pattern)
            )
        _store_sighting(connection, ids[public_id], end, sighting)
        touched.append(public_id)
    states = {each: _decide_states(connection, ids[each], end, rules) for each in (ids if replaced else touched)}
    if replaced:
        _drop_unobserved(connection)
        _move_first_seen(connection, owner, end)
    if not replaced or _observed(connection, owner, end) != before:
        pass_on(connection, owner, end, replaced[0] - 1 if replaced and replaced[0] else MOST_IN_A_ROW)
    return {public_id: state for public_id, state in states.items() if state is not None}


def prune(connection: sqlite3.Connection, before: datetime) -> None:
    """Drops the windows that ended before then, and the patterns and classes that are left without any."""
    cutoff = (to_seconds(before),)
    # Naming the owners lets SQLite walk the primary keys instead of every row.
    old_windows = "DELETE FROM windows WHERE class_id IN (SELECT id FROM classes) AND window_end < ?"
    if connection.execute(old_windows, cutoff).rowcount:
        old_observations = "DELETE FROM observations WHERE pattern_id IN (SELECT id FROM patterns) AND window_end < ?"
        connection.execute(old_observations, cutoff)
        _drop_unobserved(connection)
        connection.execute(
            "DELETE FROM classes WHERE NOT EXISTS (SELECT 1 FROM windows WHERE class_id = classes.id)"
            " AND NOT EXISTS (SELECT 1 FROM profiles WHERE class_id = classes.id AND window_end >= ?)",
            cutoff,
        )


def _observed(connection: sqlite3.Connection, owner: int, end: int) -> list[object]:
    """All that later windows learn of this one's causes."""
    return connection.execute(
        "SELECT public_id, found, rebased, pushed, impact, own_impact, signature"
        " FROM patterns JOIN observations ON pattern_id = id WHERE class_id = ? AND window_end = ? ORDER BY public_id",
        (owner, end),
    ).fetchall()


def _move_first_seen(connection: sqlite3.Connection, owner: int, end: int) -> None:
    """The window that was replaced may no longer have the patterns that were first seen in it."""
    connection.execute(
        "UPDATE patterns SET first_seen = (SELECT min(window_end) FROM observations WHERE pattern_id = patterns.id)"
        " WHERE class_id = ? AND first_seen = ?",
        (owner, end),
    )


def _store_window(connection: sqlite3.Connection, owner: int, run: Run) -> None:
    result, key = run.result, (owner, to_seconds(run.window.end))
    connection.execute("DELETE FROM windows WHERE class_id = ? AND window_end = ?", key)
    connection.execute(
        "DELETE FROM observations WHERE pattern_id IN (SELECT id FROM patterns WHERE class_id = ?) AND window_end = ?",
        key,
    )
    times = (to_seconds(run.window.start), to_seconds(run.finished_at))
    counts = (run.enough_traffic, result.requests, result.violations, result.analyzed_requests)
    _insert(
        connection, "windows", *key, *times, result.slo_ms, *counts, result.precision, result.recall, result.f1, 0, 1
    )
    connection.execute(
        "UPDATE classes SET last_run = ? WHERE id = ?"
        " AND ? = (SELECT max(window_end) FROM windows WHERE class_id = classes.id)",
        (to_json(run), *key),
    )
    connection.execute("UPDATE classes SET revision = random() WHERE id = ?", (owner,))


def _store_sighting(connection: sqlite3.Connection, pattern_id: int, end: int, sighting: Sighting) -> None:
    scores, evidence = sighting.scores, sighting.evidence
    counts = (evidence.found, evidence.rebased, scores.requests, scores.violations)
    levels = (scores.precision, scores.recall, scores.f1, *evidence.impact, *evidence.own_impact)
    judged = (evidence.changed, evidence.pushed, sighting.pattern and to_json(Signature.of(sighting.pattern)))
    _insert(connection, "observations", pattern_id, end, "known", *counts, *levels, *judged, 0)
    connection.execute("UPDATE patterns SET first_seen = ? WHERE id = ? AND first_seen > ?", (end, pattern_id, end))
    if sighting.pattern is not None:
        connection.execute(
            "UPDATE patterns SET pattern = ?, described_at = ? WHERE id = ? AND described_at <= ?",
            (to_json(sighting.pattern), end, pattern_id, end),
        )


def _decide_states(connection: sqlite3.Connection, pattern_id: int, end: int, rules: TrendSettings) -> State | None:
    """Decides this window's state and again every later one's, since a backfill can put a window before them.

    Returns this window's state if it differs from the one before and is not `known`.
    """
    past, news = deque(steps_before(connection, pattern_id, end), MEMORY), None
    for window_end, enough_traffic, (evidence, stored) in steps_from(connection, pattern_id, end):
        state = before = past[-1].state if past else "known"
        if enough_traffic:
            state = next_state(list(past), evidence, rules)
            past.append(Step(evidence, state))
        if window_end == end and state not in (before, "known"):
            news = state
        if state != stored:
            update = "UPDATE observations SET state = ? WHERE pattern_id = ? AND window_end = ?"
            connection.execute(update, (state, pattern_id, window_end))
    return news


def _drop_unobserved(connection: sqlite3.Connection) -> None:
    connection.execute(
        f"DELETE FROM patterns WHERE NOT EXISTS (SELECT 1 FROM {OBSERVED} WHERE p.id = patterns.id AND enough_traffic)"
    )


def _new_id(class_key: tuple[str, str], sighting: Sighting, taken: Collection[str]) -> str:
    """From what the cause is known by, so that it does not matter which of its windows is stored first."""
    origin = to_json((class_key, sighting.pattern and known_by(sighting.pattern)))
    ids = (hashlib.blake2s(f"{origin}{twin}".encode(), digest_size=_ID_BYTES).hexdigest() for twin in count())
    return next(each for each in ids if each not in taken)


def _insert(connection: sqlite3.Connection, table: str, *values: object) -> int:
    cursor = connection.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(values))})", values)
    return cursor.lastrowid or 0
