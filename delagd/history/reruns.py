"""Which stored windows are to be analysed again, because one was put before them.

The mark passes from a window to the next for as long as the analysis comes out otherwise. It is stored, so an
interrupted backfill is finished by the next run.
"""

import sqlite3
from datetime import datetime
from typing import NamedTuple

from delagd.config.classes import RequestClass
from delagd.history.rows import class_id, to_seconds, to_time
from delagd.model.window import Window

MOST_IN_A_ROW = 24
"""Time enough for a cause to resolve. After that only its wording could differ, which is not worth a read."""


class Rerun(NamedTuple):
    window: Window
    requests: int
    """As stored."""


def ask_for_rerun(connection: sqlite3.Connection, owner: int | None, end: datetime) -> None:
    update = "UPDATE windows SET reruns = ? WHERE class_id = ? AND window_end = ? AND reruns NOT NULL"
    connection.execute(update, (MOST_IN_A_ROW, owner, to_seconds(end)))


def pass_on(connection: sqlite3.Connection, owner: int, end: int, reruns: int) -> None:
    """To the window after this one. SQLite's `max` leaves a NULL as it is."""
    connection.execute(
        "UPDATE windows SET reruns = max(reruns, :reruns) WHERE class_id = :owner"
        " AND window_end = (SELECT min(window_end) FROM windows WHERE class_id = :owner AND window_end > :end)",
        {"reruns": reruns, "owner": owner, "end": end},
    )


def first_rerun(connection: sqlite3.Connection, request_class: RequestClass) -> Rerun | None:
    """A window that was judged by another SLO stays as it is."""
    row = connection.execute(
        "SELECT window_start, window_end, requests FROM windows"
        " WHERE class_id = ? AND reruns > 0 AND slo_ms = ? ORDER BY window_end",
        (class_id(connection, request_class), request_class.slo.ms),
    ).fetchone()
    return None if row is None else Rerun(Window(to_time(row[0]), to_time(row[1])), row[2])


def give_up_rerun(connection: sqlite3.Connection, request_class: RequestClass, window: Window) -> None:
    update = "UPDATE windows SET reruns = 0 WHERE class_id = ? AND window_end = ?"
    connection.execute(update, (class_id(connection, request_class), to_seconds(window.end)))
