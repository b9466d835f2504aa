"""Performs jobs in a child process, where one can hang, crash or run out of memory without harm to the daemon."""

import logging
import multiprocessing
import os
import resource
import signal
import sys
import threading
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Self

from delagd.config.settings import Settings
from delagd.daemon.job import Job, Report, perform
from delagd.daemon.logs import configure_logging
from delagd.errors import DelagdError, RunError

log = logging.getLogger(__name__)

_GRACE_SECONDS = 2
"""For a child to close its cursors on the cluster, before it is killed."""
_NICENESS = 10


class CancelledError(Exception):
    """The daemon is stopping. This is no failure of the run."""


class Cancellation:
    """Once set, it ends the wait of every worker that holds it."""

    def __init__(self) -> None:
        self.reader, self._writer = multiprocessing.Pipe(duplex=False)
        self._set = False

    def set(self) -> None:
        self._set = True  # first, since the waiting threads wake before `close` returns
        self._writer.close()

    def is_set(self) -> bool:
        return self._set


class Worker:
    """The child starts with the first job, is replaced after a failure, and gives its memory back with the block."""

    def __init__(self, cancellation: Cancellation | None = None) -> None:
        self._cancellation = cancellation or Cancellation()
        self._child: tuple[BaseProcess, Connection] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._retire()

    def perform(self, job: Job) -> Report:
        """Raises RunError for whatever goes wrong, within `schedule.timeout`."""
        if self._cancellation.is_set():
            raise CancelledError
        try:
            return self._exchange(job)
        except BaseException:
            self._retire()
            raise

    def _exchange(self, job: Job) -> Report:
        self._child = self._child or _start(job.settings)
        process, connection = self._child
        timeout = job.settings.schedule.timeout
        try:
            connection.send(job)
            ready = wait([connection, self._cancellation.reader], timeout.total_seconds())
            if self._cancellation.is_set():
                raise CancelledError
            if not ready:
                raise RunError(f"the run took longer than schedule.timeout ({timeout}) and was stopped")
            answer: Report | str = connection.recv()
        except (EOFError, OSError):
            process.join(_GRACE_SECONDS)
            raise RunError(_cause_of_death(process.exitcode)) from None
        if isinstance(answer, str):
            raise RunError(answer)
        return answer

    def _retire(self) -> None:
        if self._child is None:
            return
        (process, connection), self._child = self._child, None
        process.terminate()
        process.join(_GRACE_SECONDS)
        if process.is_alive():
            process.kill()
            process.join(_GRACE_SECONDS)
        connection.close()


def _start(settings: Settings) -> tuple[BaseProcess, Connection]:
    # A fork would copy the locks of the server's threads in whatever state they are.
    context = multiprocessing.get_context("spawn")
    try:
        ours, theirs = context.Pipe()
        with theirs:
            process = context.Process(target=_serve, args=(theirs, settings), name="delagd-run")
            process.start()
    except OSError as error:
        raise RunError(f"cannot start a process for the run: {error.strerror}") from None
    # From here, since importing is much of a short run's work.
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, process.pid or 0, os.getpriority(os.PRIO_PROCESS, 0) + _NICENESS)
    return process, ours


def _cause_of_death(exit_code: int | None) -> str:
    if exit_code == -signal.SIGKILL:
        return "the run's process was killed, probably for lack of memory"
    return f"the run's process ended unexpectedly (exit code {exit_code})"


def _serve(connection: Connection, settings: Settings) -> None:
    _step_aside(settings.schedule.memory_limit_mib)
    configure_logging(settings.logging)
    with suppress(EOFError, BrokenPipeError):
        while True:
            connection.send(_attempt(connection.recv()))


def _attempt(job: Job) -> Report | str:
    try:
        return perform(job)
    except DelagdError as error:
        return str(error)
    except MemoryError:
        return "the run ran out of memory; lower source.max_requests, or raise schedule.memory_limit_mib"
    except Exception as error:
        log.exception("a run met a fault in delagd", extra={"request_class": job.request_class.name})
        return describe_fault(error)


def describe_fault(error: Exception) -> str:
    """Only the kind: the text of an unforeseen error is not known to be fit for the page."""
    return f"internal error ({type(error).__name__}); the log has the details"


def _step_aside(memory_limit_mib: int | None) -> None:
    """Leaves the terminal's signals to the daemon, yields memory to it, and ends when it does."""
    # Not a new session: Linux would give that a share of the CPU of its own, whatever its niceness.
    os.setpgid(0, 0)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    threading.Thread(target=_follow_parent, daemon=True).start()
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")
    if memory_limit_mib is not None:
        # A limit that is already lower stays.
        with suppress(ValueError):
            resource.setrlimit(resource.RLIMIT_DATA, (memory_limit_mib * 2**20,) * 2)


def _follow_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os.killpg(0, signal.SIGKILL)
