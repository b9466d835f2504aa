"""Tells in the log how far a long step has come."""

import logging
import time

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 10


class Progress:
    """Silent for a quick step. `text` has a place for the count, such as `read {:,} of 900 traces`."""

    def __init__(self, text: str, request_class: str | None = None) -> None:
        self._text = text
        self._fields = {"request_class": request_class} if request_class else {}
        self._done = 0
        self._told = time.monotonic()

    def advance(self, count: int) -> None:
        self._done += count
        if (now := time.monotonic()) - self._told >= _SECONDS_BETWEEN_LINES:
            log.info("%s", self._text.format(self._done), extra=self._fields)
            self._told = now
