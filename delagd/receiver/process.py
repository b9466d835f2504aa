"""Keeps the receiver running in a process of its own, so that no flood of spans can hold up a scrape."""

import logging
import multiprocessing
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any

import msgspec

from delagd.config.otlp import OtlpSettings
from delagd.config.web import Address
from delagd.errors import DelagdError, RunError
from delagd.receiver.endpoint import HELD_AT_ONCE, STATUSES, TracesRoute
from delagd.sources.otlp.inbox import BEAT_SECONDS, InboxWriter, ReceiverCounts, inbox_path
from delagd.web.server import serving

log = logging.getLogger(__name__)

_THREADS = 4 * HELD_AT_ONCE
_RESTART_SECONDS, _STOP_SECONDS, _POLL_SECONDS = 1, 5, 0.1


@contextmanager
def receiving(settings: OtlpSettings) -> Iterator["Receiver"]:
    """Yields once it answers. Raises a DelagdError if it cannot start."""
    with closing(Receiver(settings)) as receiver:
        log.info("receiving OTLP at %s/v1/traces", receiver.url)
        yield receiver


class Receiver:
    def __init__(self, settings: OtlpSettings) -> None:
        # A fork would copy the locks of the caller's other threads in whatever state they are.
        self._context = multiprocessing.get_context("spawn")
        self._settings, self._restarts, self._stopping = _with_port(settings), 0, threading.Event()
        self._tally = self._context.RawArray("q", 2 + len(STATUSES))
        """Accepted spans, rejected spans, and the answers of each status."""
        self.url = self._start()
        self._watcher = threading.Thread(target=self._watch, name="receiver")
        self._watcher.start()

    @property
    def pid(self) -> int | None:
        return self._process.pid

    def counts(self) -> ReceiverCounts:
        spans, rejected, *answers = self._tally[:]
        path, size = inbox_path(self._settings), 0
        for suffix in ("", "-wal", ".spans"):
            with suppress(OSError):
                size += path.with_name(path.name + suffix).stat().st_size
        responses = dict(zip(STATUSES, answers, strict=True))
        return ReceiverCounts(spans, rejected, responses, self._restarts, size, self._settings.max_disk_mib << 20)

    def close(self) -> None:
        self._stopping.set()
        self._watcher.join()

    def _start(self) -> str:
        self._pipe, far_end = self._context.Pipe()
        self._process = self._context.Process(target=_serve, args=(self._settings, self._tally, far_end))
        with far_end:
            self._process.start()
        try:
            answer: str | DelagdError = self._pipe.recv()
        except (EOFError, OSError):
            answer = RunError("the receiver ended as it started")
        except BaseException:
            self._stop()
            raise
        if isinstance(answer, DelagdError):
            self._stop()
            raise answer
        return answer

    def _stop(self) -> None:
        """The process ends when its pipe is closed, which the system does even for a killed daemon."""
        self._pipe.close()
        self._process.join(_STOP_SECONDS)
        self._process.kill()
        self._process.join()

    def _watch(self) -> None:
        """Passes on the process's log lines, and starts it again if it dies."""
        while not self._stopping.is_set():
            try:
                if self._pipe.poll(_POLL_SECONDS):
                    log.log(*self._pipe.recv())
            except (EOFError, OSError):
                self._stop()
                if not self._stopping.wait(_RESTART_SECONDS):
                    self._restart()
        self._stop()

    def _restart(self) -> None:
        log.error("the receiver ended with code %s, and is started again", self._process.exitcode)
        self._restarts += 1
        try:
            self._start()
        except (DelagdError, OSError) as error:
            log.error("%s", error)


def _with_port(settings: OtlpSettings) -> OtlpSettings:
    """Where any free port will do, a restart must still take the same again."""
    listen = settings.listen
    if not listen.port:
        family = socket.AF_INET6 if ":" in listen.host else socket.AF_INET
        with suppress(OSError), socket.create_server((listen.host, 0), family=family) as probe:
            listen = Address(f"{listen.rpartition(':')[0]}:{probe.getsockname()[1]}")
    return msgspec.structs.replace(settings, listen=listen)


class _ToDaemon(logging.Handler):
    def __init__(self, pipe: Connection) -> None:
        super().__init__(logging.WARNING)
        self._pipe = pipe

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):
            self._pipe.send((record.levelno, "%s", self.format(record)))


def _serve(settings: OtlpSettings, tally: Any, pipe: Connection) -> None:
    for name in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # sent to the whole group, they are the daemon's
        signal.signal(name, signal.SIG_IGN)
    counting = threading.Lock()

    def count(status: int, spans: int, rejected: int) -> None:
        with counting:
            tally[0] += spans
            tally[1] += rejected
            tally[2 + STATUSES.index(status)] += 1

    try:
        with closing(InboxWriter(settings)) as inbox:
            app = TracesRoute(settings, inbox, count).app
            with serving(app, settings, section="source", threads=_THREADS, largest_body=0) as url, suppress(OSError):
                inbox.beat()
                pipe.send(url)
                logging.getLogger("delagd").addHandler(_ToDaemon(pipe))
                while not pipe.poll(BEAT_SECONDS):
                    inbox.beat()
                inbox.beat()
    except DelagdError as error:
        pipe.send(error)
