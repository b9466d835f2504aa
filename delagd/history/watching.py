"""What the daemon remembers beside results: endpoints, learned SLOs, and how many spans each window had."""

import sqlite3
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import msgspec

from delagd.config.classes import RequestClass
from delagd.config.spans import RootSelector
from delagd.history.rows import root_key, to_json, to_seconds, to_time
from delagd.model.window import Window

Latencies = dict[int, float]
"""How many requests fell into each band of latency."""


@dataclass
class KnownEndpoint:
    name: str
    root: RootSelector
    is_watched: bool
    traffic: float
    """Its requests up to `seen_at`, the older ones counting less."""
    seen_at: datetime


class Learned(NamedTuple):
    slo_ms: float = 0.0
    is_held: bool = False


class SpanCount(NamedTuple):
    window: Window
    spans: int
    """When the window was read."""
    is_settled: bool = False
    """No more are expected."""


def read_endpoints(connection: sqlite3.Connection) -> list[KnownEndpoint]:
    decode = msgspec.json.Decoder(RootSelector).decode
    return [
        KnownEndpoint(name, decode(root), bool(is_watched), traffic, to_time(seen_at))
        for name, root, is_watched, traffic, seen_at in connection.execute("SELECT * FROM endpoints ORDER BY name")
    ]


def store_endpoints(connection: sqlite3.Connection, endpoints: Iterable[KnownEndpoint]) -> None:
    """They take the place of all that were stored."""
    connection.execute("DELETE FROM endpoints")
    connection.executemany(
        "INSERT INTO endpoints VALUES (?, ?, ?, ?, ?)",
        (
            (each.name, to_json(each.root), each.is_watched, each.traffic, to_seconds(each.seen_at))
            for each in endpoints
        ),
    )


def read_slos(connection: sqlite3.Connection, classes: Iterable[RequestClass]) -> dict[str, Learned]:
    """For those of the classes that learn theirs."""
    learning = [each for each in classes if each.slo_percentile]
    query = "SELECT name, root, percentile, slo_ms, latencies IS NULL FROM learned_slos"
    stored = {row[:3]: Learned(row[3], bool(row[4])) for row in connection.execute(query)} if learning else {}
    return {each.name: stored.get(_slo_key(each), Learned()) for each in learning}


def read_latencies(connection: sqlite3.Connection, request_class: RequestClass) -> Latencies | None:
    """None once its SLO is held."""
    query = "SELECT latencies FROM learned_slos WHERE name = ? AND root = ? AND percentile = ?"
    (text,) = connection.execute(query, _slo_key(request_class)).fetchone() or ("{}",)
    return None if text is None else msgspec.json.decode(text, type=Latencies)


def store_slo(
    connection: sqlite3.Connection, request_class: RequestClass, slo_ms: float, latencies: Latencies | None
) -> None:
    """Without latencies it is held."""
    row = *_slo_key(request_class), slo_ms, None if latencies is None else to_json(latencies)
    connection.execute("INSERT OR REPLACE INTO learned_slos VALUES (?, ?, ?, ?, ?)", row)


def _slo_key(request_class: RequestClass) -> tuple[str, str, float | None]:
    return request_class.name, root_key(request_class), request_class.slo_percentile


def read_count(connection: sqlite3.Connection, window: Window) -> SpanCount | None:
    return next(iter(_counts(connection, "window_end = ?", to_seconds(window.end))), None)


def unsettled_counts(connection: sqlite3.Connection, until: datetime) -> list[SpanCount]:
    """Oldest first."""
    return _counts(connection, "NOT is_settled AND window_end <= ?", to_seconds(until))


def _counts(connection: sqlite3.Connection, condition: str, value: int) -> list[SpanCount]:
    rows = connection.execute(f"SELECT * FROM span_counts WHERE {condition} ORDER BY window_end", (value,))
    return [
        SpanCount(Window(to_time(start), to_time(end)), spans, bool(settled)) for end, start, spans, settled in rows
    ]


def store_count(connection: sqlite3.Connection, count: SpanCount) -> None:
    row = to_seconds(count.window.end), to_seconds(count.window.start), count.spans, count.is_settled
    connection.execute("INSERT OR REPLACE INTO span_counts VALUES (?, ?, ?, ?)", row)


def spans_seen_until(connection: sqlite3.Connection) -> datetime | None:
    """The end of the newest window that had spans. Unlike this machine's clock, it cannot be far ahead."""
    (end,) = connection.execute("SELECT max(window_end) FROM span_counts WHERE spans > 0").fetchone()
    return None if end is None else to_time(end)


def forget_empty_counts(connection: sqlite3.Connection, after: datetime) -> None:
    connection.execute("DELETE FROM span_counts WHERE spans = 0 AND window_end > ?", (to_seconds(after),))


def forget_before(connection: sqlite3.Connection, moment: datetime) -> None:
    """An SLO goes with the last of its class's history."""
    connection.execute("DELETE FROM span_counts WHERE window_end < ?", (to_seconds(moment),))
    connection.execute("DELETE FROM endpoints WHERE seen_at < ?", (to_seconds(moment),))
    connection.execute("DELETE FROM learned_slos WHERE name NOT IN (SELECT name FROM classes)")
