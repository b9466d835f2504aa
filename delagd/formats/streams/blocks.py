"""A stream is an iterator of blocks of bytes. What all readers of one share."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import numpy as np

from delagd.errors import InputError

HEAD_BYTES = 4096
"""Enough to tell any kind of file by."""
BLANK = b" \t\r\n\0"
_LONG_BYTES = 1 << 16

Warn = Callable[[str], object]
"""Takes the rest of a sentence that starts with the file's name."""


class CutShortError(InputError):
    """The stream ends in the middle of something, as a file does while it is written. All before it was sound."""


class TooLargeError(InputError):
    """The whole file is past a limit, whichever of its members took it there."""


class NoSpansError(InputError):
    """The file is not broken, but of a kind that holds no spans."""


def peek(blocks: Iterable[bytes], size: int = HEAD_BYTES) -> tuple[bytes, Iterator[bytes]]:
    """At least `size` bytes if there are so many, and the stream as it was."""
    blocks, taken = iter(blocks), []
    try:
        for block in blocks:
            taken.append(block)
            if (size := size - len(block)) <= 0:
                break
    except CutShortError as error:
        if not any(taken):
            raise
        blocks = raising(error)
    return b"".join(taken), chain(taken, blocks)


def count_lines(text: bytes) -> int:
    """Many times as fast as `bytes.count`, which would take a tenth of a whole read."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))


def without_long_blanks(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Keeps just the start of a stretch of blank blocks, which later stages would hold on to in search of its end."""
    after_blank = False
    for block in blocks:
        blank = len(block) >= _LONG_BYTES and block[:1] in BLANK and not block.translate(None, BLANK)
        if not (blank and after_blank):
            yield block
        after_blank = blank


def raising(error: Exception) -> Iterator[bytes]:
    """A stream that fails once it is read."""
    yield from ()
    raise error
