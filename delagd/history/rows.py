"""How values are spelt in the history file."""

import sqlite3
import zlib
from datetime import UTC, datetime

import msgspec

from delagd.config.classes import RequestClass

OBSERVED = (
    "observations AS o JOIN patterns AS p ON p.id = o.pattern_id"
    " JOIN windows AS w ON w.class_id = p.class_id AND w.window_end = o.window_end"
)
"""Each observation `o` with its pattern `p` and its window `w`."""


def to_seconds(moment: datetime) -> int:
    return int(moment.timestamp())


def to_time(seconds: int) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def to_json(value: object) -> str:
    return msgspec.json.encode(value).decode()


def inflate(packed: bytes) -> bytes:
    try:
        return zlib.decompress(packed)
    except zlib.error as error:
        raise msgspec.DecodeError(str(error)) from None


def insert(connection: sqlite3.Connection, table: str, **row: object) -> int:
    """In place of any row with the same key. Returns its row id."""
    statement = f"INSERT OR REPLACE INTO {table} ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})"
    return connection.execute(statement, tuple(row.values())).lastrowid or 0


def root_key(request_class: RequestClass) -> str:
    """Unset conditions are left out, so that a later version may add kinds of condition without orphaning history."""
    conditions = {key: value for key, value in msgspec.to_builtins(request_class.root).items() if value}
    return msgspec.json.encode(conditions, order="sorted").decode()


def add_class(connection: sqlite3.Connection, request_class: RequestClass) -> int:
    """Returns its id, whether or not it was there."""
    if (owner := class_id(connection, request_class)) is not None:
        return owner
    insert = "INSERT INTO classes (name, root) VALUES (?, ?)"
    return connection.execute(insert, (request_class.name, root_key(request_class))).lastrowid or 0


def class_id(connection: sqlite3.Connection, request_class: RequestClass) -> int | None:
    key = (request_class.name, root_key(request_class))
    row = connection.execute("SELECT id FROM classes WHERE name = ? AND root = ?", key).fetchone()
    return None if row is None else int(row[0])
