"""Turns signals into messages for the main thread."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from queue import SimpleQueue


@contextmanager
def queued_signals() -> Iterator[SimpleQueue[int]]:
    """Within the block, SIGTERM, SIGINT and SIGHUP interrupt nothing. A SimpleQueue is safe to fill from a handler."""
    received: SimpleQueue[int] = SimpleQueue()
    numbers = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
    before = {number: signal.signal(number, lambda number, _: received.put(number)) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def interrupt_on_sigterm() -> None:
    """Makes SIGTERM end a command as Ctrl-C does, through every `finally`."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
