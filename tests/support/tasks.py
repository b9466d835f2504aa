"""Tasks for executor tests, in a module that worker processes can import."""

import logging
import os
import time
from contextlib import suppress

from delagd.errors import InputError


def square_and_process(number):
    return number * number, os.getpid()


def refuse_three(number):
    if number == 3:
        raise InputError("three is refused")
    return number


def dying_once(marker, function, task):
    """The first process to get here ends abruptly, as if killed for its memory."""
    with suppress(FileExistsError):
        marker.touch(exist_ok=False)
        os._exit(9)
    return function(task)


def report_and_linger(folder):
    (folder / str(os.getpid())).touch()
    time.sleep(600)


def log_twice(number):
    logging.getLogger("delagd.task").info("task %d%%", number)
    logging.getLogger("delagd.task").debug("detail")
    return number
