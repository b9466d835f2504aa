"""The little that a list of thousands of classes needs of each one's newest window, from one query."""

import sqlite3
from collections.abc import Iterable
from datetime import datetime

import msgspec

from delagd.config.classes import RequestClass
from delagd.history.rows import root_key
from delagd.model.results import Notice, Outcome
from delagd.model.window import Window


class BriefResult(msgspec.Struct, frozen=True):
    """Some fields of `Result`."""

    requests: int
    violations: int
    comparison: Outcome | None = None
    notices: tuple[Notice, ...] = ()


class Brief(msgspec.Struct):
    """Some fields of `Run`, whose JSON it is read from."""

    window: Window
    finished_at: datetime
    result: BriefResult
    dropped: dict[str, int]
    warnings: tuple[str, ...]
    revision: tuple[int | None, int] = (None, 0)
    """It changes when any process stores a window of the class, or retention drops a pattern of it."""


def read_briefs(connection: sqlite3.Connection, classes: Iterable[RequestClass]) -> dict[str, Brief]:
    """By name, for those that have a stored window."""
    wanted, decode, briefs = {(each.name, root_key(each)) for each in classes}, msgspec.json.Decoder(Brief).decode, {}
    for name, root, last_run, drawn, patterns in connection.execute(
        "SELECT name, root, last_run, revision, (SELECT count(*) FROM patterns WHERE class_id = classes.id)"
        " FROM classes WHERE last_run NOT NULL"
    ):
        if (name, root) in wanted:
            briefs[name] = decode(last_run)
            briefs[name].revision = drawn, patterns
    return briefs
