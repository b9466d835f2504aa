"""Each service's recent windows: their bins, and the watch after each.

Storing a window again takes up the watch from the window before, and replays the later ones. So nothing counts twice.
"""

import sqlite3
import zlib
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import msgspec
import numpy as np

from delagd.history.courses import Course, Watch, advance
from delagd.history.evidence import BIN, NO_BINS, Bins
from delagd.history.rows import inflate

_KEPT_SECONDS, _FEWEST_KEPT = 3 * 3600, 3
_COLUMNS = "window_start, window_end, previous_end, origin, bins, watch"


class _Entry(NamedTuple):
    start: int
    end: int
    previous_end: int
    """Of the entry that its watch went on from; 0 for none."""
    origin: int
    """Since when its watch has missed no stored window."""
    bins: bytes
    watch: bytes


@dataclass
class Replay:
    courses: list[Course] = field(default_factory=list)
    """As they are after the last window that was replayed."""
    former: list[Course] = field(default_factory=list)
    """What the replayed windows showed before."""
    is_current: bool = False
    """It reached the service's newest window, but for any that a wrong clock has put in the future."""


def services_in(connection: sqlite3.Connection, end: int) -> set[str]:
    return {service for (service,) in connection.execute("SELECT service FROM journal WHERE window_end = ?", (end,))}


def enter(
    connection: sqlite3.Connection, service: str, span: tuple[int, int], bins: Bins, classes: Collection[int], now: int
) -> Replay:
    """The bins take the place of those that the window, from one time to the other, has of these classes."""
    start, end = span
    before, old, following = (_neighbour(connection, service, side, end) for side in "<=>")
    if old is not None:
        others = _bins(old.bins)
        bins = np.concatenate([others[~np.isin(others["class_id"], list(classes))], bins])
    packed = _pack(bins[np.argsort(bins["class_id"], kind="stable")].tobytes())
    previous_end, origin = (0, start) if before is None else (before.end, before.origin)
    if previous_end < start and (later := old or following) and later.previous_end > previous_end:
        origin = start  # Windows in between have been dropped.
    entry = _Entry(start, end, previous_end, origin, packed, b"" if old is None else old.watch)
    _write(connection, service, entry if old is None else old._replace(bins=packed))
    replay = _replay(connection, service, entry, _watch(before.watch if before else b""), now)
    _trim(connection, service, max(_FEWEST_KEPT, _KEPT_SECONDS // (end - start)))
    return replay


def _replay(connection: sqlite3.Connection, service: str, entry: _Entry, watch: Watch, now: int) -> Replay:
    replay = Replay()
    while True:
        former = _watch(entry.watch).courses
        if any(each.start < entry.origin for each in former):
            break  # The stored watch saw an incident begin, and this one did not.
        replay.former += former
        replay.courses += advance(watch, _bins(entry.bins), partial(_between, connection, service))
        stored, entry = entry.watch, entry._replace(watch=_pack(msgspec.msgpack.encode(watch)))
        connection.execute(
            "UPDATE journal SET previous_end = ?, origin = ?, watch = ? WHERE service = ? AND window_end = ?",
            (entry.previous_end, entry.origin, entry.watch, service, entry.end),
        )
        following = _neighbour(connection, service, ">", entry.end)
        replay.is_current = following is None or following.end > now
        if following is None or replay.is_current or entry.watch == stored or not _leads_to(entry, following):
            break
        entry = following._replace(previous_end=entry.end, origin=entry.origin)
    replay.courses += watch.courses
    return replay


def _leads_to(entry: _Entry, following: _Entry) -> bool:
    """Not across time that a backfill has yet to reach. A quiet service has gaps of its own."""
    return following.start <= entry.end or (following.previous_end <= entry.end and following.origin == entry.origin)


def newest_watch(connection: sqlite3.Connection, service: str) -> Watch:
    query = "SELECT watch FROM journal WHERE service = ? ORDER BY window_end DESC"
    row = connection.execute(query, (service,)).fetchone()
    return _watch(row[0] if row else b"")


def replace_newest_watch(connection: sqlite3.Connection, service: str, watch: Watch) -> None:
    connection.execute(
        "UPDATE journal SET watch = :watch WHERE service = :service"
        " AND window_end = (SELECT max(window_end) FROM journal WHERE service = :service)",
        {"watch": _pack(msgspec.msgpack.encode(watch)), "service": service},
    )


def _neighbour(connection: sqlite3.Connection, service: str, side: str, end: int) -> _Entry | None:
    order = "DESC" if side == "<" else "ASC"
    query = f"SELECT {_COLUMNS} FROM journal WHERE service = ? AND window_end {side} ? ORDER BY window_end {order}"
    row = connection.execute(f"{query} LIMIT 1", (service, end)).fetchone()
    return None if row is None else _Entry(*row)


def _between(connection: sqlite3.Connection, service: str, since: float, until: float) -> Bins:
    query = "SELECT bins FROM journal WHERE service = ? AND window_end > ? AND window_start < ? ORDER BY window_end"
    rows = connection.execute(query, (service, float(since), float(until)))
    bins = np.concatenate([NO_BINS, *(_bins(packed) for (packed,) in rows)])
    return np.asarray(bins[(bins["time"] >= since) & (bins["time"] < until)])


def _write(connection: sqlite3.Connection, service: str, entry: _Entry) -> None:
    connection.execute(
        f"INSERT OR REPLACE INTO journal (service, {_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?)", (service, *entry)
    )


def _trim(connection: sqlite3.Connection, service: str, kept: int) -> None:
    """The newest windows stay, and so do those last written, which a backfill goes on from."""
    connection.execute(
        "DELETE FROM journal WHERE service = :service AND window_end <= (SELECT window_end FROM journal"
        " WHERE service = :service ORDER BY window_end DESC LIMIT 1 OFFSET :kept) AND rowid <= (SELECT rowid"
        " FROM journal WHERE service = :service ORDER BY rowid DESC LIMIT 1 OFFSET :kept)",
        {"service": service, "kept": kept},
    )


def _pack(content: bytes) -> bytes:
    return zlib.compress(content, 1)


def _bins(packed: bytes) -> Bins:
    return np.frombuffer(inflate(packed), BIN)


def _watch(packed: bytes) -> Watch:
    return msgspec.msgpack.decode(inflate(packed), type=Watch) if packed else Watch()
