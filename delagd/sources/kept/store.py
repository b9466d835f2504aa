"""The SQLite file of decoded spans. It holds nothing that the files do not, so it may be deleted at any time."""

import os
import shutil
import sqlite3
import stat
import time
from collections.abc import Callable, Collection, Container, Generator, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from hashlib import blake2b
from itertools import groupby
from math import ceil, floor
from operator import itemgetter
from pathlib import Path

import msgspec
import numpy as np

from delagd.formats import Remarks, zstd
from delagd.model.table import Mask
from delagd.model.window import Window
from delagd.sources.kept.packing import LAYOUT, pack, select, unpack
from delagd.traces.batch import Integers, SpanBatch

Batches = Generator[SpanBatch, None, Remarks | None]
"""Those of one file, then the remarks on it."""
ReadFile = Callable[[Path, bool], Batches]
"""It is told whether the file was named, or found in a folder."""

_LARGEST_BYTES = 4 << 30
_WAIT_SECONDS = 3600
"""For another run to finish with the store. A run's own deadline ends the wait sooner."""
_COMMIT_SECONDS = 1
"""A run that is killed keeps what it had read until then."""
_SCHEMA = (
    "CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE files (id INTEGER PRIMARY KEY, path BLOB UNIQUE, stamp TEXT, malformed INTEGER, remarks BLOB)",
    "CREATE TABLE batches (id INTEGER PRIMARY KEY, file INTEGER NOT NULL, traces BLOB NOT NULL, spans BLOB NOT NULL)",
    "CREATE INDEX batches_by_file ON batches (file)",
    # Each second in which a batch has a span of a trace start. NULL if it knows the start of none.
    "CREATE TABLE starts (batch INTEGER NOT NULL, trace INTEGER NOT NULL, second INTEGER)",
    "CREATE INDEX starts_by_batch ON starts (batch)",
    "CREATE INDEX starts_by_trace ON starts (trace)",
    "CREATE INDEX starts_by_second ON starts (second)",
    "CREATE TABLE counts (file INTEGER NOT NULL, second INTEGER NOT NULL, spans INTEGER NOT NULL)",
    "CREATE INDEX counts_by_file ON counts (file)",
    "CREATE INDEX counts_by_second ON counts (second)",
)
_TRACES_IN_WINDOW = """
    SELECT DISTINCT path, batch, trace
    FROM starts JOIN batches ON batches.id = batch JOIN files ON files.id = file
    WHERE trace IN (
        SELECT trace FROM starts WHERE second >= ? AND second < ?
        UNION SELECT trace FROM starts AS undated WHERE second IS NULL
            AND NOT EXISTS (SELECT 1 FROM starts WHERE trace = undated.trace AND +second IS NOT NULL)
    ) ORDER BY path, batch
"""


class StoreError(Exception):
    """The store cannot be used. The files still can."""


@contextmanager
def open_store(path: Path, recipe: str, tag_keys: Collection[str], room: int = _LARGEST_BYTES) -> Iterator["SpanStore"]:
    """For one run at a time. It starts afresh if its spans were decoded by another recipe, or lack one of the tags."""
    try:
        with closing(sqlite3.connect(path, timeout=_WAIT_SECONDS, isolation_level=None)) as connection:
            connection.execute("BEGIN EXCLUSIVE")
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")  # holds the lock across commits
            # The history is on the same disk, and matters more.
            room = min(room, (shutil.disk_usage(path.parent).free + path.stat().st_size) // 2)
            (page_bytes,) = connection.execute("PRAGMA page_size").fetchone()
            connection.execute(f"PRAGMA max_page_count = {max(1, room // page_bytes)}")
            yield SpanStore(connection, f"{recipe} zstd {LAYOUT} {_SCHEMA}", tag_keys)
    except (sqlite3.OperationalError, OSError) as error:
        raise StoreError(str(error)) from None
    except (sqlite3.DatabaseError, zstd.ZstdError) as error:
        with suppress(OSError):
            path.unlink()
        raise StoreError(f"it was damaged: {error}") from None


class SpanStore:
    def __init__(self, connection: sqlite3.Connection, recipe: str, tag_keys: Collection[str]) -> None:
        self._connection = connection
        self._found: dict[Window, dict[int, Mask]] = {}
        """A read goes through its window several times."""
        tables = [name for (name,) in connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        facts = dict(connection.execute("SELECT * FROM facts")) if "facts" in tables else {}
        same = facts.get("recipe") == recipe
        kept = msgspec.json.decode(facts["tag_keys"]) if same else []
        self.tag_keys: list[str] = sorted({*kept, *tag_keys})
        """What every class so far chooses its roots by. Files must be read with all of these."""
        if not same or self.tag_keys != kept:
            for statement in (*(f'DROP TABLE "{name}"' for name in tables), *_SCHEMA):
                connection.execute(statement)
            self._note("recipe", recipe)
            self._note("tag_keys", msgspec.json.encode(self.tag_keys).decode())

    def update(self, files: Mapping[Path, bool], read: ReadFile) -> None:
        """Reads the files that are new or changed, and forgets those that are gone."""
        paths = {os.fsencode(path): path for path in files}
        stamps = {name: _stamp(path, files[path]) for name, path in paths.items()}
        self.update_by_stamps(stamps, lambda name: read(paths[name], files[paths[name]]))

    def update_by_stamps(
        self, stamps: Mapping[bytes, str | None], read: Callable[[bytes], Batches], spared: Container[bytes] = ()
    ) -> None:
        """The same for anything that has a name, and a stamp that changes with it.

        Those that are not listed but `spared` are forgotten only to make room, the oldest first.
        """
        known, crowded = set(), self._is_half_full()
        self._found.clear()
        for file, name, stamp in self._connection.execute("SELECT id, path, stamp FROM files").fetchall():
            if stamp is not None and (stamps[name] == stamp if name in stamps else name in spared and not crowded):
                known.add(name)
            else:
                self._forget(file)
                crowded = crowded and self._is_half_full()
        committed = time.monotonic()
        try:
            for name, stamp in stamps.items():
                if name not in known:
                    self._add(name, stamp, read(name))
                if time.monotonic() - committed > _COMMIT_SECONDS:
                    self._connection.commit()
                    self._connection.execute("BEGIN")
                    committed = time.monotonic()
        finally:
            self._connection.commit()

    def count(self, window: Window) -> int:
        """Of the spans that start in the window's seconds, without loading any."""
        query = "SELECT total(spans) FROM counts WHERE second >= ? AND second < ?"
        return int(self._connection.execute(query, _seconds(window)).fetchone()[0])

    def batches(self, window: Window, no_spans: SpanBatch) -> Iterator[SpanBatch]:
        """Every span, whenever it began, of each trace that has one in the window or has no time at all.

        `no_spans` is an empty batch, to carry the count of the malformed.
        """
        if window not in self._found:
            self._found[window] = self._traces_by_batch(window)
        for place, wanted in self._found[window].items():
            batch = unpack(self._connection.execute("SELECT spans FROM batches WHERE id = ?", [place]).fetchone()[0])
            yield select(batch, wanted[batch.trace.codes])
        # Of all files, as nothing tells the window of a span that cannot be read.
        (malformed,) = self._connection.execute("SELECT total(malformed) FROM files").fetchone()
        yield replace(no_spans, malformed=int(malformed))

    def remarks(self) -> list[Remarks]:
        rows = self._connection.execute("SELECT remarks FROM files WHERE remarks IS NOT NULL ORDER BY path")
        return [msgspec.json.decode(remarks, type=Remarks) for (remarks,) in rows]

    def _traces_by_batch(self, window: Window) -> dict[int, Mask]:
        found = {}
        for place, rows in groupby(self._connection.execute(_TRACES_IN_WINDOW, _seconds(window)), itemgetter(1)):
            (keys,) = self._connection.execute("SELECT traces FROM batches WHERE id = ?", [place]).fetchone()
            found[place] = np.isin(np.frombuffer(keys, np.int64), [trace for *_, trace in rows])
        return found

    def _is_half_full(self) -> bool:
        pages, free, most = (
            self._connection.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "max_page_count")
        )
        return bool(2 * (pages - free) > most)

    def _note(self, name: str, value: str) -> None:
        self._connection.execute("REPLACE INTO facts VALUES (?, ?)", (name, value))

    def _add(self, path: bytes, stamp: str | None, batches: Batches) -> None:
        """The stamp is written last, so that a file that was not read to its end is read again."""
        execute, malformed = self._connection.execute, 0
        file = execute("INSERT INTO files (path) VALUES (?)", [path]).lastrowid
        while True:
            try:
                batch = next(batches)
            except StopIteration as end:
                remarks = msgspec.json.encode(end.value) if any(end.value or ()) else None
                break
            malformed += batch.malformed
            if len(batch):
                keys = _trace_keys(batch)
                row = file, keys.tobytes(), pack(replace(batch, malformed=0))
                place = execute("INSERT INTO batches (file, traces, spans) VALUES (?, ?, ?)", row).lastrowid
                self._connection.executemany(f"INSERT INTO starts VALUES ({place}, ?, ?)", _starts(batch, keys))
                self._connection.executemany(f"INSERT INTO counts VALUES ({file}, ?, ?)", _counts(batch))
        execute(
            "UPDATE files SET (stamp, malformed, remarks) = (?, ?, ?) WHERE id = ?", (stamp, malformed, remarks, file)
        )

    def _forget(self, file: int) -> None:
        self._connection.execute("DELETE FROM starts WHERE batch IN (SELECT id FROM batches WHERE file = ?)", [file])
        self._connection.execute("DELETE FROM batches WHERE file = ?", [file])
        self._connection.execute("DELETE FROM counts WHERE file = ?", [file])
        self._connection.execute("DELETE FROM files WHERE id = ?", [file])


def _seconds(window: Window) -> tuple[int, int]:
    return floor(window.start.timestamp()), ceil(window.end.timestamp())


def _counts(batch: SpanBatch) -> Iterator[tuple[int, int]]:
    seconds, spans = np.unique(batch.start[~np.isnan(batch.start)].astype(np.int64) // 10**6, return_counts=True)
    return zip(seconds.tolist(), spans.tolist(), strict=True)


def _stamp(path: Path, named: bool) -> str | None:
    """Changes with the content, even under a copy that keeps the time. None where nothing tells, as for a pipe."""
    try:
        facts = path.stat()
    except OSError:  # reading it will say why
        return None
    return f"{named} {facts.st_size} {facts.st_mtime_ns} {facts.st_ctime_ns}" if stat.S_ISREG(facts.st_mode) else None


def _trace_keys(batch: SpanBatch) -> Integers:
    """From the low half of each id, which is all that some hops pass on. Two traces under one key are both loaded."""
    digests = (blake2b(text[-16:].lstrip("0").encode(), digest_size=8).digest() for text in batch.trace.texts)
    return np.frombuffer(b"".join(digests), np.int64)


def _starts(batch: SpanBatch, keys: Integers) -> list[tuple[int, int | None]]:
    dated = ~np.isnan(batch.start)
    seconds = (batch.start[dated] // 10**6).astype(np.int64)
    seconds, traces = np.divmod(np.unique(seconds * len(keys) + batch.trace.codes[dated]), len(keys))
    undated = np.setdiff1d(batch.trace.codes[~dated], traces)
    return [
        *zip(keys[traces].tolist(), seconds.tolist(), strict=True),
        *((key, None) for key in keys[undated].tolist()),
    ]
