"""A class's stored baseline: reading it, keeping it true when windows come out of order, and accepting a change."""

import dataclasses
import sqlite3
from datetime import datetime, timedelta

import msgspec
from msgspec.structs import replace

from delagd.changes import Baseline, find_changes, summarize
from delagd.config.classes import RequestClass
from delagd.config.settings import Settings
from delagd.history.database import History, OutdatedSchemaError, snapshot
from delagd.history.profiles import doubt_after, first_unjudged, precedents, read_past, read_profile, store_verdict
from delagd.history.reading import read_last_run
from delagd.history.reruns import ask_for_rerun
from delagd.history.rows import class_id, to_json, to_seconds
from delagd.history.views import Run
from delagd.model.results import Change, Pattern
from delagd.model.table import RequestTable
from delagd.model.window import Window
from delagd.tracking.verdicts import judge


def stored_baseline(
    settings: Settings, request_class: RequestClass, window: Window, table: RequestTable | None = None
) -> Baseline | None:
    """What the daemon would judge the window against, if it has stored anything. Safe beside a running daemon.

    Only with the window's table can it allow for a creep or a rush hour.
    """
    if not settings.history.path.exists():
        return None
    try:
        with snapshot(settings.history.path) as connection:
            past = read_past(connection, class_id(connection, request_class), window, settings.baseline.usual_after)
    except OutdatedSchemaError:
        return None
    return past.baseline(past.references.recent) if table is None else judge(summarize(table), past)[0]


def judge_next(history: History, request_class: RequestClass, before: datetime, usual_after: timedelta) -> bool:
    """Judges the oldest profile without a sure verdict; False if there is none. One that moves asks for a rerun."""
    with history.reading() as connection:
        window = first_unjudged(connection, class_id(connection, request_class))
    if window is None or window.end >= before:
        return False
    with history.writing() as connection:
        owner = class_id(connection, request_class)
        # Another process may have been at it meanwhile.
        if window == first_unjudged(connection, owner):
            past = read_past(connection, owner, window, usual_after)
            _, verdict = judge(read_profile(connection, owner, window.end), past)
            if store_verdict(connection, owner, window.end, verdict):
                ask_for_rerun(connection, owner, window.end)
    return True


def accept(connection: sqlite3.Connection, request_class: RequestClass) -> tuple[Change, ...] | None:
    """Makes the class usual as it is in its newest window, and returns what had changed.

    None if that window cannot tell: it has too little traffic, or there is none.
    """
    owner = class_id(connection, request_class)
    run = read_last_run(connection, owner)
    if run is None or not run.enough_traffic:
        return None
    if run.result.changes:
        since, until = _alike_since(connection, owner, run.window.end), run.window.end
        insert = "INSERT OR REPLACE INTO acceptances VALUES (?, ?, ?)"
        connection.execute(insert, (owner, to_seconds(until), to_seconds(since)))
        doubt_after(connection, owner, until)
        _show_as_usual(connection, owner, run)
    return run.result.changes


def _alike_since(connection: sqlite3.Connection, owner: int | None, end: datetime) -> datetime:
    """The first of the changed windows in a row that were as slow as this one: a change may have come in steps."""
    newest, since = read_profile(connection, owner, end), end
    for then, changed in reversed(precedents(connection, owner, end)):
        if changed is None:
            continue
        if not changed or find_changes(newest, Baseline([read_profile(connection, owner, then)])):
            break
        since = then
    return since


def _show_as_usual(connection: sqlite3.Connection, owner: int | None, run: Run) -> None:
    """At once, so that alerts end without waiting for the next window."""
    query = "SELECT id, pattern FROM patterns WHERE class_id = ? AND described_at = ?"
    for row_id, text in connection.execute(query, (owner, to_seconds(run.window.end))).fetchall():
        pattern = replace(msgspec.json.decode(text, type=Pattern), changed=False)
        connection.execute("UPDATE patterns SET pattern = ? WHERE id = ?", (to_json(pattern), row_id))
    patterns = tuple(replace(each, changed=False) for each in run.result.patterns)
    shown = dataclasses.replace(run, result=replace(run.result, changes=(), patterns=patterns))
    connection.execute("UPDATE classes SET last_run = ?, revision = random() WHERE id = ?", (to_json(shown), owner))
