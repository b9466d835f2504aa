"""A class's stored blocks: reading those that a window needs, storing what it taught, and accepting a change."""

import dataclasses
import sqlite3
from datetime import timedelta
from functools import lru_cache

import msgspec
from msgspec.structs import replace

from delagd.causes import Baseline, summarize, unpack
from delagd.config.classes import RequestClass
from delagd.config.settings import Settings
from delagd.history.blocks import Block, References, references
from delagd.history.database import OutdatedSchemaError, snapshot
from delagd.history.learning import Learner, Lesson
from delagd.history.patterns import mark_usual
from delagd.history.reading import read_last_run
from delagd.history.rows import class_id, to_json, to_seconds
from delagd.model.results import Change
from delagd.model.table import RequestTable
from delagd.model.window import Window

_OUTLINE = "start, until, outcome, requests, services, added_ms, founds, crept"


def read_blocks(connection: sqlite3.Connection, owner: int | None) -> list[Block]:
    rows = connection.execute(f"SELECT {_OUTLINE} FROM blocks WHERE class_id = ? ORDER BY start", (owner,))
    return [
        Block(start, end, outcome, count, _services(services), added_ms, bool(founds), bool(crept))
        for start, end, outcome, count, services, added_ms, founds, crept in rows
    ]


@lru_cache(maxsize=256)
def _services(text: str) -> frozenset[str]:
    return msgspec.json.decode(text, type=frozenset[str])


def read_references(
    connection: sqlite3.Connection, owner: int | None, start: int, end: int, usual_after: timedelta
) -> tuple[References, dict[int, bytes]]:
    """With their packed profiles."""
    chosen = references(read_blocks(connection, owner), start, end, usual_after.total_seconds())
    starts = {each.start for each in (*chosen.recent, *chosen.oldest, *chosen.habitual, *chosen.growing, *chosen.later)}
    query = f"SELECT start, profile FROM blocks WHERE class_id = ? AND start IN ({', '.join('?' * len(starts))})"
    return chosen, dict(connection.execute(query, (owner, *starts)))


def store_lesson(connection: sqlite3.Connection, owner: int, lesson: Lesson) -> None:
    for start in lesson.dropped - lesson.written.keys():
        connection.execute("DELETE FROM blocks WHERE class_id = ? AND start = ?", (owner, start))
    for block, profile in lesson.written.values():
        outline = (*block[:4], to_json(sorted(block.services)), *block[5:])
        if profile is None:
            update = f"UPDATE blocks SET ({_OUTLINE}) = (?, ?, ?, ?, ?, ?, ?, ?) WHERE class_id = ? AND start = ?"
            connection.execute(update, (*outline, owner, block.start))
        else:
            insert = "INSERT OR REPLACE INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
            connection.execute(insert, (owner, *outline, profile))


def stored_baseline(
    settings: Settings, request_class: RequestClass, window: Window, table: RequestTable | None = None
) -> Baseline | None:
    """What the daemon would judge the window against, if it has stored anything. Safe beside a running daemon.

    Only with the window's table can it allow for a rush hour.
    """
    if not settings.history.path.exists():
        return None
    span = to_seconds(window.start), to_seconds(window.end)
    try:
        with snapshot(settings.history.path) as connection:
            owner = class_id(connection, request_class)
            learner = Learner(
                *read_references(connection, owner, *span, settings.baseline.usual_after), request_class.slo.ms
            )
    except OutdatedSchemaError:
        return None
    rush = None if table is None else learner.in_a_rush_hour(summarize(table))
    return rush[0] if rush else learner.usual


def accept(connection: sqlite3.Connection, owner: int) -> tuple[Change, ...] | None:
    """Makes the class usual as it is in its newest window, and returns what had changed.

    None if that window cannot tell: it has no requests, or there is none.
    """
    run = read_last_run(connection, owner)
    if run is None or not run.result.requests:
        return None
    (profile,) = connection.execute("SELECT profile FROM marks WHERE class_id = ?", (owner,)).fetchone()
    if profile is None:
        return ()
    span = to_seconds(run.window.start), to_seconds(run.window.end)
    founding = Block(*span, "same", unpack(profile).rows, founds=True)
    undecided = {each.start for each in read_blocks(connection, owner) if each.outcome == "undecided"}
    store_lesson(connection, owner, Lesson({founding.start: (founding, profile)}, undecided))
    connection.execute("UPDATE marks SET profile = NULL WHERE class_id = ?", (owner,))
    # At once, so that alerts end without waiting for the next window.
    at_work = connection.execute(
        "SELECT public_id FROM patterns WHERE class_id = ? AND described_at = ?", (owner, span[1])
    )
    mark_usual(connection, [each for (each,) in at_work])
    patterns = tuple(replace(each, changed=False) for each in run.result.patterns)
    note = "What had changed was accepted as usual."
    result = replace(run.result, changes=(), patterns=patterns, comparison="same", comparison_note=note)
    shown = to_json(dataclasses.replace(run, result=result))
    connection.execute("UPDATE classes SET last_run = ?, revision = random() WHERE id = ?", (shown, owner))
    return run.result.changes
