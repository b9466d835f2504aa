"""Keeps a second daemon off a history file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from delagd.errors import RunError
from delagd.history.database import explained


@contextmanager
def sole_daemon(history_path: Path) -> Iterator[None]:
    """The system drops the lock when its process ends, however that happens, so there is never a stale one."""
    lock = FileLock(f"{history_path.resolve()}.lock")
    with explained(history_path):
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise RunError(
                f"another delagd is already running on the history file {history_path}, and holds its lock; "
                "stop it, or choose another history.path"
            ) from None
    try:
        yield
    finally:
        lock.release()
