"""Carries a task's log lines back with its outcome, so that they appear in the daemon's log, in its format."""

import logging
import sys
import threading
from collections.abc import Callable
from logging.handlers import BufferingHandler

from delagd.daemon.executors.base import Outcome, Task

Line = tuple[str, int, str]
"""The logger's name, the level and the text."""


def run_noting(function: Callable[[Task], Outcome], task: Task) -> tuple[Outcome, list[Line]]:
    """In the worker, whose other threads may run other tasks."""
    logger, notes, thread = logging.getLogger("delagd"), BufferingHandler(sys.maxsize), threading.get_ident()
    notes.addFilter(lambda record: record.thread == thread)
    logger.setLevel(logging.DEBUG)
    logger.addHandler(notes)
    try:
        return function(task), [(record.name, record.levelno, record.getMessage()) for record in notes.buffer]
    finally:
        logger.removeHandler(notes)


def retell(noted: tuple[Outcome, list[Line]]) -> Outcome:
    outcome, lines = noted
    for name, level, text in lines:
        logging.getLogger(name).log(level, "%s", text)
    return outcome
