"""Tells in the log how far a long step has come."""

import logging
import time

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 10


class Progress:
    """Silent for a quick step. `text` has a place for the count, such as `read {:,} of 900 traces`."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._done = 0
        self._told = time.monotonic()

    def advance(self, count: int) -> None:
        self._done += count
        if (now := time.monotonic()) - self._told >= _SECONDS_BETWEEN_LINES:
            log.info("%s", self._text.format(self._done))
            self._told = now
