"""Builds the views of history."""

import sqlite3
from collections.abc import Sequence
from datetime import timedelta
from statistics import fmean
from typing import Any

import msgspec

from delagd.config.classes import RequestClass
from delagd.config.history import TrendSettings
from delagd.history.rows import OBSERVED, class_id, to_time
from delagd.history.views import ClassHistory, Observation, PatternView, Run, WindowCounts
from delagd.model.results import Pattern

_OBSERVATIONS = (
    "SELECT o.window_end, state, o.f1, o.precision, o.recall, impact, o.requests, o.violations, enough_traffic"
    f" FROM {OBSERVED} WHERE pattern_id = ? AND enough_traffic >= ? ORDER BY o.window_end DESC LIMIT ?"
)
_NO_LIMIT = -1


def read_class(
    connection: sqlite3.Connection,
    request_class: RequestClass,
    rules: TrendSettings,
    observations: int | None,
    resolved_within: timedelta | None = None,
) -> ClassHistory:
    """With the last `observations` windows, or all for None.

    `resolved_within` leaves out the patterns that were last observed that long before the class's newest window.
    """
    owner = class_id(connection, request_class)
    last_run = read_last_run(connection, owner)
    if last_run is None:
        return ClassHistory()
    limit = _NO_LIMIT if observations is None else observations
    windows = connection.execute(
        "SELECT window_end, requests, violations FROM windows WHERE class_id = ? ORDER BY window_end DESC LIMIT ?",
        (owner, limit),
    ).fetchall()
    since = 0 if resolved_within is None else (last_run.window.end - resolved_within).timestamp()
    ids = connection.execute(
        "SELECT id FROM patterns WHERE class_id = ?"
        " AND (SELECT max(window_end) FROM observations WHERE pattern_id = patterns.id) >= ?",
        (owner, since),
    ).fetchall()
    patterns = [_pattern(connection, row_id, request_class.name, rules, limit) for (row_id,) in ids]
    counts = tuple(WindowCounts(to_time(end), requests, violations) for end, requests, violations in windows[::-1])
    return ClassHistory(last_run, counts, tuple(sorted(patterns, key=_rank)))


def read_last_run(connection: sqlite3.Connection, owner: int | None) -> Run | None:
    row = connection.execute("SELECT last_run FROM classes WHERE id = ? AND last_run NOT NULL", (owner,)).fetchone()
    return None if row is None else msgspec.json.decode(row[0], type=Run)


def find_pattern(
    connection: sqlite3.Connection, classes: Sequence[RequestClass], rules: TrendSettings, public_id: str
) -> tuple[RequestClass, PatternView] | None:
    """With all its observations. None also for a pattern of a class that is no longer configured."""
    for row_id, owner in connection.execute("SELECT id, class_id FROM patterns WHERE public_id = ?", (public_id,)):
        for request_class in classes:
            if class_id(connection, request_class) == owner:
                return request_class, _pattern(connection, row_id, request_class.name, rules, _NO_LIMIT)
    return None


def _pattern(connection: sqlite3.Connection, row_id: int, name: str, rules: TrendSettings, limit: int) -> PatternView:
    public_id, first_seen, described_at, text, last_regressed, judged_until = connection.execute(
        "SELECT public_id, first_seen, described_at, pattern,"
        " (SELECT max(window_end) FROM observations WHERE pattern_id = patterns.id AND state = 'regressed'),"
        " (SELECT max(window_end) FROM windows WHERE class_id = patterns.class_id AND enough_traffic)"
        " FROM patterns WHERE id = ?",
        (row_id,),
    ).fetchone()
    newest, *earlier = connection.execute(_OBSERVATIONS, (row_id, True, rules.baseline_windows + 1)).fetchall()
    current = _observation(newest)
    return PatternView(
        id=public_id,
        request_class=name,
        first_seen=to_time(first_seen),
        last_regressed=None if last_regressed is None else to_time(last_regressed),
        pattern=msgspec.json.decode(text, type=Pattern),
        described_at=to_time(described_at),
        current=current,
        f1_change=current.f1 - fmean(row[2] for row in earlier) if earlier else 0.0,
        observations=tuple(map(_observation, connection.execute(_OBSERVATIONS, (row_id, False, limit))))[::-1],
        outdated=current.state != "resolved" and current.window_end < to_time(judged_until),
    )


def _observation(row: Any) -> Observation:
    end, state, f1, precision, recall, impact, requests, violations, enough_traffic = row
    return Observation(to_time(end), state, f1, precision, recall, impact, requests, violations, bool(enough_traffic))


def _rank(view: PatternView) -> tuple[bool, bool, float, str]:
    if view.state == "resolved":
        return True, True, -view.current.window_end.timestamp(), view.id
    return False, not view.changed, -view.current.impact, view.id
