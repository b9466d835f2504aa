"""Stores each cause and its windows, and reads what the next window needs of them."""

import sqlite3
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
from msgspec.structs import replace

from delagd.config.history import TrendSettings
from delagd.history.identity import Sighting, Tracked
from delagd.history.rows import OBSERVED, insert, to_json
from delagd.history.states import State, Step, memory, next_state, usual_impact

_STEPS = (
    "SELECT o.window_end, enough_traffic, found, quiet, impact, trials, slo_ms, changed, pushed, state"
    f" FROM {OBSERVED} WHERE pattern_id = ?"
)


def read_tracked(connection: sqlite3.Connection, owner: int, end: int, rules: TrendSettings) -> list[Tracked]:
    """All of the class's causes, the most recently seen first. Open means open just before this window."""
    query = "SELECT id, public_id, pattern FROM patterns WHERE class_id = ? ORDER BY described_at DESC, id"
    tracked = []
    for row_id, public_id, text in connection.execute(query, (owner,)).fetchall():
        cause = replace(msgspec.json.decode(text, type=Tracked), id=public_id)
        last = _steps_before(connection, row_id, end, 1)
        # A resolved cause that was just found is watched for one more window, to tell a return from a fluke.
        if last and (last[0].state != "resolved" or last[0].found):
            past = _steps_before(connection, row_id, end, memory(rules))
            cause = replace(cause, is_open=True, usual_impact=usual_impact(past, rules))
        tracked.append(cause)
    return tracked


def store_sightings(
    connection: sqlite3.Connection,
    owner: int,
    end: int,
    sightings: Sequence[Sighting],
    rules: TrendSettings,
    *,
    enough_traffic: bool,
) -> dict[str, State]:
    """In place of those that the window had. Returns the causes whose state is news."""
    ids = dict(connection.execute("SELECT public_id, id FROM patterns WHERE class_id = ?", (owner,)))
    remove = "DELETE FROM observations WHERE pattern_id = ? AND window_end = ?"
    replaced = {each for each in ids if connection.execute(remove, (ids[each], end)).rowcount}
    for each in sightings:
        if each.id not in ids and each.pattern is not None:
            row = {"public_id": each.id, "class_id": owner, "first_seen": end, "described_at": end, "pattern": ""}
            ids[each.id] = insert(connection, "patterns", **row)
        if each.id in ids:
            _observe(connection, ids[each.id], end, each)
            if each.at_work and enough_traffic:
                _describe(connection, ids[each.id], end, each)
    touched = sorted(replaced | {each.id for each in sightings if each.id in ids})
    states = {each: _decide_states(connection, ids[each], end, rules) for each in touched}
    if replaced:
        drop_unobserved(connection, [owner])
        connection.execute(
            "UPDATE patterns SET first_seen = (SELECT min(window_end) FROM observations WHERE pattern_id = patterns.id)"
            " WHERE class_id = ? AND first_seen = ?",
            (owner, end),
        )
    return {public_id: state for public_id, state in states.items() if state is not None}


def mark_usual(connection: sqlite3.Connection, public_ids: Iterable[str]) -> None:
    update = "UPDATE patterns SET pattern = json_set(pattern, '$.changed', json('false')) WHERE public_id = ?"
    connection.executemany(update, [(each,) for each in public_ids])


def drop_unobserved(connection: sqlite3.Connection, owners: Iterable[int]) -> None:
    connection.executemany(
        "DELETE FROM patterns WHERE class_id = ?"
        f" AND NOT EXISTS (SELECT 1 FROM {OBSERVED} WHERE p.id = patterns.id AND enough_traffic)",
        [(each,) for each in owners],
    )


def _observe(connection: sqlite3.Connection, pattern_id: int, end: int, sighting: Sighting) -> None:
    step = {key: value for key, value in sighting.step._asdict().items() if key != "slo_ms"}
    insert(connection, "observations", pattern_id=pattern_id, window_end=end, **step | sighting.scores._asdict())
    connection.execute("UPDATE patterns SET first_seen = ? WHERE id = ? AND first_seen > ?", (end, pattern_id, end))


def _describe(connection: sqlite3.Connection, pattern_id: int, end: int, sighting: Sighting) -> None:
    """A cause that is at work without being found keeps its last wording and explanation."""
    connection.execute(
        "UPDATE patterns SET described_at = :end,"
        " pattern = coalesce(:pattern, json_set(pattern, '$.changed', json(:changed)))"
        " WHERE id = :id AND described_at <= :end",
        {
            "end": end,
            "id": pattern_id,
            "pattern": sighting.pattern and to_json(sighting.pattern),
            "changed": to_json(sighting.step.changed),
        },
    )


def _decide_states(connection: sqlite3.Connection, pattern_id: int, end: int, rules: TrendSettings) -> State | None:
    """Decides this window's state, and again those of the later ones that remember it.

    Returns this window's state if it differs from the one before and is not `known`.
    """
    length = memory(rules)
    past, news = deque(_steps_before(connection, pattern_id, end, length), length), None
    query = f"{_STEPS} AND o.window_end >= ? ORDER BY o.window_end LIMIT ?"
    for window_end, enough_traffic, *columns in connection.execute(query, (pattern_id, end, length + 1)).fetchall():
        step = _step(columns)
        state = before = past[-1].state if past else "known"
        if enough_traffic:
            state = next_state(list(past), step, rules)
            past.append(step._replace(state=state))
        if window_end == end and state not in (before, "known"):
            news = state
        if state != step.state:
            update = "UPDATE observations SET state = ? WHERE pattern_id = ? AND window_end = ?"
            connection.execute(update, (state, pattern_id, window_end))
    return news


def _steps_before(connection: sqlite3.Connection, pattern_id: int, end: int, count: int) -> list[Step]:
    """The last windows with enough traffic, oldest first."""
    query = f"{_STEPS} AND o.window_end < ? AND enough_traffic ORDER BY o.window_end DESC LIMIT ?"
    return [_step(row[2:]) for row in connection.execute(query, (pattern_id, end, count))][::-1]


def _step(columns: Sequence[Any]) -> Step:
    return Step(*columns)
