"""Performs jobs in a child process, where one can hang, crash or run out of memory without harm to the daemon."""

import gc
import multiprocessing
import os
import resource
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from datetime import timedelta
from functools import cache
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, Protocol, Self, TypeVar

from delagd.config.settings import Settings
from delagd.daemon.executors import open_executor
from delagd.daemon.executors.base import Executor, InlineExecutor
from delagd.daemon.faults import CancelledError, CrashError, DeadlineError, describe_fault
from delagd.daemon.logs import configure_logging
from delagd.errors import DelagdError, RunError

Step = TypeVar("Step")
Job = Callable[[Executor], Iterator[Step]]
"""Picklable. It yields what it has as it goes, so that a crash costs only the step at hand."""

_GRACE_SECONDS = 2
"""For a child to close its cursors on the cluster, before it is killed."""
_OBJECTS_BETWEEN_COLLECTIONS = 20_000


class Performer(Protocol):
    def perform(self, job: Job[Step], settings: Settings, patience: timedelta | None = None) -> Iterator[Step]:
        """Raises RunError for whatever goes wrong.

        Each step has `schedule.timeout`. With `patience`, the steps after the first have only that.
        """


class InProcess:
    """Performs jobs in the calling process, with no deadline."""

    def perform(self, job: Job[Step], settings: Settings, patience: timedelta | None = None) -> Iterator[Step]:
        return job(InlineExecutor())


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
    """The child starts with the first job and serves the later ones. A failure or new settings replace it."""

    def __init__(self, cancellation: Cancellation | None = None) -> None:
        self._cancellation = cancellation or Cancellation()
        self._child: tuple[BaseProcess, Connection] | None = None
        self._settings: Settings | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.retire()

    def perform(self, job: Job[Step], settings: Settings, patience: timedelta | None = None) -> Iterator[Step]:
        if self._cancellation.is_set():
            raise CancelledError
        if settings is not self._settings or (self._child and not self._child[0].is_alive()):
            self.retire()
        self._child, self._settings = self._child or _start(settings), settings
        try:
            yield from self._exchange(*self._child, job, settings.schedule.timeout, patience)
        except BaseException:
            self.retire()
            raise

    def _exchange(
        self,
        process: BaseProcess,
        connection: Connection,
        job: Job[Step],
        timeout: timedelta,
        patience: timedelta | None,
    ) -> Iterator[Step]:
        try:
            connection.send(job)
            allowed = timeout
            while (step := self._receive(connection, allowed)) is not StopIteration:
                yield step
                allowed = patience or timeout
        except (EOFError, OSError):
            process.join(_GRACE_SECONDS)
            raise CrashError(_cause_of_death(process.exitcode)) from None

    def _receive(self, connection: Connection, allowed: timedelta) -> Any:
        ready = wait([connection, self._cancellation.reader], allowed.total_seconds())
        if self._cancellation.is_set():
            raise CancelledError
        if not ready:
            raise DeadlineError(f"the run took longer than schedule.timeout ({allowed}) and was stopped")
        if isinstance(step := connection.recv(), RunError):
            raise step
        return step

    def retire(self) -> None:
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
    return process, ours


def _cause_of_death(exit_code: int | None) -> str:
    if exit_code == -signal.SIGKILL:
        return "the run's process was killed, probably for lack of memory"
    return f"the run's process ended unexpectedly (exit code {exit_code})"


def _serve(connection: Connection, settings: Settings) -> None:
    _step_aside(settings.schedule.memory_limit_mib)
    configure_logging(settings.logging)
    # A window makes millions of objects and few cycles. By default, looking for those takes a fifteenth of its time.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    with suppress(EOFError, BrokenPipeError), ExitStack() as stack:
        executor = cache(lambda: stack.enter_context(open_executor(settings.workers)))
        while True:
            for step in _attempt(connection.recv(), executor):
                connection.send(step)


def _attempt(job: Job[Step], executor: Callable[[], Executor]) -> Iterator[object]:
    try:
        yield from job(executor())
        yield StopIteration
    except CrashError as error:
        yield error
    except DelagdError as error:
        yield RunError(str(error))
    except Exception as error:  # noqa: BLE001 - the daemon must hear of it
        yield CrashError(describe_fault(error))


def _step_aside(memory_limit_mib: int | None) -> None:
    """Leaves the terminal's signals to the daemon, yields memory to it, and ends when it does."""
    # It keeps its priority: a niced run would crawl on a busy machine, which is when incidents happen.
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
