"""Remembers how many spans the recent windows had when they were read, to find those that have grown since."""

import sqlite3
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import NamedTuple

from delagd.history.notes import drop_notes, read_notes, write_notes
from delagd.model.window import Window

LATE = timedelta(minutes=10)
"""How long spans may take to arrive. Data Prepper holds some for six minutes."""

_TOPIC = "unsettled windows"
_NOTABLE_GROWTH = 1.02
"""Less waits until the window is counted for the last time, so that a trickle costs one read and not ten."""
_NEWEST = 15
"""Windows of a few seconds are too many to count all of them in each round."""
_MOST_KEPT = 2_000
_MOST_SETTLED_AT_ONCE = 100


class Counted(NamedTuple):
    window: Window
    spans: int


class Recount(NamedTuple):
    window: Window
    spans: int
    is_last: bool

    def has_grown(self, spans: int | None) -> bool:
        """Where the source cannot count, only a window that was empty gets a second read."""
        if spans is None:
            return self.is_last and not self.spans
        return spans > self.spans * (1 if self.is_last else _NOTABLE_GROWTH)


def note_count(connection: sqlite3.Connection, window: Window, spans: int, *, is_for_all: bool) -> None:
    """A read for only some classes must not hide that the others were read with fewer spans."""
    notes = read_notes(connection, _TOPIC, Counted)
    if is_for_all or _key(window) not in notes:
        write_notes(connection, _TOPIC, {_key(window): Counted(window, spans)})
    drop_notes(connection, _TOPIC, sorted(notes)[:-_MOST_KEPT])


def due_recounts(connection: sqlite3.Connection, latest: Window, *, is_thorough: bool) -> list[Recount]:
    """Oldest first. Later spans settle a window, and this machine's clock does not: it may be ahead."""
    notes = [
        each for _, each in sorted(read_notes(connection, _TOPIC, Counted).items()) if each.window.end <= latest.end
    ]
    settled_until = max((each.window.end - LATE for each in notes if each.spans), default=None)
    last = [each for each in notes if settled_until and each.window.end <= settled_until]
    recent = [each for each in notes[len(last) :] if each.window.end >= min(latest.start, latest.end - LATE)]
    recent = recent if is_thorough else recent[-_NEWEST:]
    return [
        *(Recount(*each, True) for each in last[:_MOST_SETTLED_AT_ONCE]),
        *(Recount(*each, False) for each in recent),
    ]


def settle(connection: sqlite3.Connection, windows: Iterable[Window]) -> None:
    drop_notes(connection, _TOPIC, map(_key, windows))


def forget_empty_after(connection: sqlite3.Connection, moment: datetime) -> None:
    notes = read_notes(connection, _TOPIC, Counted).values()
    settle(connection, (each.window for each in notes if each.window.end > moment and not each.spans))


def _key(window: Window) -> str:
    return window.end.isoformat()
