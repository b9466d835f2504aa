"""The SQLite file of received exports, and of the times in which the receiver took all that came.

Exports are kept as they came, so that any rules and tags can be applied to them later.
"""

import shutil
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from delagd.config.otlp import SHORTEST_KEEP, OtlpSettings
from delagd.errors import RunError
from delagd.formats import Contents, Export, zstd
from delagd.model.window import Window
from delagd.sources.kept.packing import compress

BEAT_SECONDS = 1

_PART_SECONDS, _PART_BYTES = 2, 16 << 20
"""Exports are decoded, and deleted, a part at a time."""
_LONGEST_SILENCE = 10
"""In seconds between two beats. After more, the process was frozen or the clock was moved."""
_EXPORT_SECONDS = 5
"""An SDK sends a span up to this long after its end."""
_SCHEMA = """
    CREATE TABLE IF NOT EXISTS parts (
        id INTEGER PRIMARY KEY AUTOINCREMENT, arrived REAL, first_start REAL, last_start REAL, exports INTEGER
    );
    CREATE TABLE IF NOT EXISTS exports (part INTEGER NOT NULL, is_json INTEGER NOT NULL, body BLOB NOT NULL);
    CREATE INDEX IF NOT EXISTS exports_by_part ON exports (part);
    CREATE TABLE IF NOT EXISTS uptime (id INTEGER PRIMARY KEY AUTOINCREMENT, since REAL, until REAL);
"""


class ReceiverCounts(NamedTuple):
    """Since the daemon started."""

    spans: int
    rejected_spans: int
    responses: Mapping[int, int]
    """By HTTP status."""
    restarts: int
    disk_bytes: int
    disk_limit_bytes: int


class NoRoomError(Exception):
    """The export was not stored. It may be later."""


def inbox_path(settings: OtlpSettings) -> Path:
    assert settings.path is not None, "Settings fills it in"
    return settings.path


def room_for_each_file(settings: OtlpSettings) -> int:
    """In bytes. The exports get one half, and their decoded spans the other."""
    return (settings.max_disk_mib << 20) // 2


class InboxWriter:
    """For the threads of one process."""

    def __init__(self, settings: OtlpSettings, clock: Callable[[], float] = time.time) -> None:
        self._settings, self._path, self._clock = settings, inbox_path(settings), clock
        self._lock = threading.Lock()
        self._part, self._part_began, self._part_bytes = 0, 0.0, _PART_BYTES
        self._uptime, self._last_beat, self._missed = 0, 0.0, False
        with _using(self._path):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.touch(0o600)
            self._connection = sqlite3.connect(self._path, check_same_thread=False)
            self._connection.executescript(
                f"PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = FAST; {_SCHEMA}"
                f"PRAGMA journal_size_limit = 0; PRAGMA wal_autocheckpoint = {min(1000, 16 * settings.max_disk_mib)}"
            )

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    def add(self, export: Export, contents: Contents) -> None:
        """The export is on disk when this returns. Raises NoRoomError."""
        body = compress(export.body)
        with self._lock:
            try:
                with self._connection:
                    self._make_room(len(body))
                    self._connection.execute(
                        "INSERT INTO exports VALUES (?, ?, ?)", (self._part_for(contents), export.is_json, body)
                    )
                self._part_bytes += len(export.body)
            except (OSError, sqlite3.Error, NoRoomError) as error:
                self._part_bytes = _PART_BYTES  # a new part may have been rolled back
                raise NoRoomError(str(error)) from None

    def note_refusal(self) -> None:
        """Its sender may give up, so this moment counts as one in which the receiver was down."""
        self._missed = True

    def beat(self) -> None:
        """Notes that the receiver is still up, and deletes what is too old. A beat that fails leaves a gap."""
        with self._lock, suppress(sqlite3.Error):
            execute, now = self._connection.execute, self._clock()
            missed, self._missed = self._missed, False
            unbroken = not missed and 0 <= now - self._last_beat <= _LONGEST_SILENCE
            self._last_beat = 0.0
            with self._connection:
                self._delete_oldest(now - self._settings.keep.total_seconds())
                if not (unbroken and execute("UPDATE uptime SET until = ? WHERE id = ?", (now, self._uptime)).rowcount):
                    self._uptime = execute("INSERT INTO uptime VALUES (NULL, ?, ?)", (now, now)).lastrowid or 0
            self._last_beat = now

    def _part_for(self, contents: Contents) -> int:
        execute, now = self._connection.execute, self._clock()
        starts = contents.first_start or now, contents.last_start or now
        if self._part_bytes >= _PART_BYTES or not 0 <= now - self._part_began < _PART_SECONDS:
            self._part = execute("INSERT INTO parts VALUES (NULL, ?, ?, ?, 0)", (now, *starts)).lastrowid or 0
            self._part_began, self._part_bytes = now, 0
        execute(
            "UPDATE parts SET first_start = min(first_start, ?), last_start = max(last_start, ?), "
            "exports = exports + 1 WHERE id = ?",
            (*starts, self._part),
        )
        return self._part

    def _make_room(self, size: int) -> None:
        allowed = room_for_each_file(self._settings)
        # The history is on the same disk, and matters more.
        spare = (shutil.disk_usage(self._path.parent).free + self._path.stat().st_size) // 3
        while self._used() + size > min(allowed, spare):
            if not self._delete_oldest(self._clock() - SHORTEST_KEEP.total_seconds(), most=1):
                too_small = f"source.max_disk_mib cannot hold the spans of {SHORTEST_KEEP}"
                raise NoRoomError(too_small if allowed < spare else "the disk is nearly full")

    def _used(self) -> int:
        pages, free, size = (
            self._connection.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return int((pages - free) * size)

    def _delete_oldest(self, before: float, most: int = 30) -> bool:
        """Time whose spans are gone counts as time in which the receiver was down."""
        execute = self._connection.execute
        # A part from the future was made under a wrong clock, and would otherwise stay for good.
        expired = before, self._clock() + self._settings.keep.total_seconds(), most
        parts = execute("SELECT id, arrived FROM parts WHERE arrived NOT BETWEEN ? AND ? LIMIT ?", expired).fetchall()
        for part, arrived in parts:
            execute("DELETE FROM exports WHERE part = ?", [part])
            execute("DELETE FROM parts WHERE id = ?", [part])
            if arrived < before:
                execute("DELETE FROM uptime WHERE until < ?", [arrived + _PART_SECONDS])
                execute("UPDATE uptime SET since = max(since, ?)", [arrived + _PART_SECONDS])
        return bool(parts)


class Inbox:
    """For reading, while another process may write."""

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise RunError(f"no span has been received yet, as there is no {path}; `delagd run` receives them")
        self._path = path
        with _using(path):
            self._connection = sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)

    def close(self) -> None:
        self._connection.close()

    def parts(self, first: float, last: float) -> dict[int, str]:
        """Those that may hold a span which starts between two Unix times, each with a stamp of its content."""
        query = "SELECT id, arrived || ' ' || exports FROM parts WHERE last_start >= ? AND first_start <= ?"
        return dict(self._rows(query, first, last))

    def exports(self, part: int) -> Iterator[Export]:
        for body, is_json in self._rows("SELECT body, is_json FROM exports WHERE part = ?", part):
            with _using(self._path):
                export = Export(zstd.decompress(body), bool(is_json))
            yield export

    def gap(self, window: Window, now: float) -> str | None:
        """Says when spans of the window may have been missed."""
        start, end = window.start.timestamp(), min(window.end.timestamp() + _EXPORT_SECONDS, now)
        if self._was_sent_afterwards(window):
            return None
        reached, resumed = start, end
        for since, until in self._rows("SELECT since, until FROM uptime WHERE until >= ? ORDER BY since", start):
            if since > reached:
                resumed = min(since, end)
                break
            reached = max(reached, until)
        # The latest beat is always a little in the past.
        if reached >= min(end, now - 3 * BEAT_SECONDS) and resumed == end:
            return None
        first, last = (f"{datetime.fromtimestamp(each, UTC):%H:%M:%S}" for each in (reached, resumed))
        return (
            f"Spans may be missing from {first} to {last} UTC: "
            "the receiver was not running, had to refuse some, or no longer keeps them."
        )

    def _was_sent_afterwards(self, window: Window) -> bool:
        """As a recording is: the window was over before the receiver first ran, and nothing has been deleted since."""
        ((first_run, first_part),) = self._rows("SELECT min(since), (SELECT min(id) FROM parts) FROM uptime")
        start, end = window.start.timestamp(), window.end.timestamp()
        return first_part == 1 and end + _EXPORT_SECONDS < (first_run or 0) and bool(self.parts(start, end))

    def _rows(self, query: str, *values: float) -> list[Any]:
        """All at once, since an open read keeps the writer's log growing."""
        with _using(self._path):
            return self._connection.execute(query, values).fetchall()


@contextmanager
def _using(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.OperationalError) as error:
        raise RunError(f"cannot use the received spans in {path}: {getattr(error, 'strerror', error)}") from None
    except (sqlite3.Error, zstd.ZstdError) as error:
        raise RunError(f"the received spans in {path} are damaged ({error}); delete the file to start afresh") from None
