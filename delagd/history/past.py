"""Reads what a run needs to know of the runs before it."""

import sqlite3
from datetime import datetime
from typing import Any

import msgspec

from delagd.config.classes import RequestClass
from delagd.config.history import TrendSettings
from delagd.history.rows import OBSERVED, class_id, to_seconds, to_time
from delagd.history.signatures import Signature
from delagd.model.results import Pattern
from delagd.model.window import Window
from delagd.tracking.candidates import Tracked
from delagd.tracking.states import MEMORY, Evidence, Level, State, Step, Usual, usual

_STEPS = (
    "SELECT o.window_end, enough_traffic, state, found, impact, trials, own_impact, own_trials, o.precision, slo_ms,"
    f" 1.0 * w.violations / max(w.requests, 1), rebased, changed, pushed FROM {OBSERVED}"
    " WHERE pattern_id = ?"
)


def stored_until(connection: sqlite3.Connection, request_class: RequestClass) -> datetime | None:
    """The end of the class's newest window."""
    query = "SELECT max(window_end) FROM windows WHERE class_id = ?"
    (end,) = connection.execute(query, (class_id(connection, request_class),)).fetchone()
    return None if end is None else to_time(end)


def is_stored(connection: sqlite3.Connection, request_class: RequestClass, window: Window) -> bool:
    """A window that was judged by another SLO does not count: running it again replaces it."""
    query = "SELECT 1 FROM windows WHERE class_id = ? AND window_end = ? AND slo_ms = ?"
    key = (class_id(connection, request_class), to_seconds(window.end), request_class.slo.ms)
    return connection.execute(query, key).fetchone() is not None


def tracked_patterns(
    connection: sqlite3.Connection, request_class: RequestClass, window: Window, rules: TrendSettings
) -> list[Tracked]:
    """All of the class's patterns, the most recently described first. Open means open just before this window."""
    query = "SELECT id, public_id, pattern FROM patterns WHERE class_id = ? ORDER BY described_at DESC, id"
    tracked = []
    for row_id, public_id, text in connection.execute(query, (class_id(connection, request_class),)).fetchall():
        pattern = _as_it_was(connection, row_id, to_seconds(window.end), msgspec.json.decode(text, type=Pattern))
        past = steps_before(connection, row_id, to_seconds(window.end))
        # A resolved pattern that was just found is watched for one more window, to tell a return from a fluke.
        is_open = bool(past) and (past[-1].state != "resolved" or past[-1].evidence.found)
        normal = (
            usual(past, rules) if is_open else Usual(pattern.impact, pattern.impact, pattern.precision, pattern.impact)
        )
        tracked.append(Tracked(public_id, pattern, is_open, normal))
    return tracked


def steps_before(connection: sqlite3.Connection, pattern_id: int, window_end: int) -> list[Step]:
    """The last windows with enough traffic, oldest first."""
    query = f"{_STEPS} AND o.window_end < ? AND enough_traffic ORDER BY o.window_end DESC LIMIT {MEMORY}"
    return [_step(*row[2:]) for row in connection.execute(query, (pattern_id, window_end))][::-1]


def steps_from(connection: sqlite3.Connection, pattern_id: int, window_end: int) -> list[tuple[int, bool, Step]]:
    """Oldest first, each with its window's end and whether that had enough traffic."""
    rows = connection.execute(f"{_STEPS} AND o.window_end >= ? ORDER BY o.window_end", (pattern_id, window_end))
    return [(row[0], bool(row[1]), _step(*row[2:])) for row in rows]


def _as_it_was(connection: sqlite3.Connection, pattern_id: int, window_end: int, pattern: Pattern) -> Pattern:
    """When it was last at work before that window."""
    row = connection.execute(
        "SELECT signature FROM observations WHERE pattern_id = ? AND window_end < ? AND signature NOT NULL"
        " ORDER BY window_end DESC",
        (pattern_id, window_end),
    ).fetchone()
    return pattern if row is None else msgspec.json.decode(row[0], type=Signature).laid_over(pattern)


def _step(state: State, found: int, *columns: Any) -> Step:
    impact, trials, own_impact, own_trials, precision, slo_ms, violating, rebased, changed, pushed = columns
    levels = Level(impact, trials), Level(own_impact, own_trials)
    evidence = Evidence(bool(found), *levels, precision, slo_ms, violating, bool(rebased), pushed=bool(pushed))
    return Step(evidence._replace(changed=None if changed is None else bool(changed)), state)
