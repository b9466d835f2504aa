"""The one place where a file's bytes become text: unpacked, without a byte-order mark, and in UTF-8."""

import codecs
import gzip
import io
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

from delagd.errors import InputError

STDIN = Path("-")

_BLOCK_BYTES = 1 << 20
_GZIP = b"\x1f\x8b"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FILES = {
    b"PK\x03\x04": "is a zip archive or a workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "is a workbook; save the sheet as CSV",
    b"\x28\xb5\x2f\xfd": "is packed with zstd; unpack it, or pack it with gzip",
    b"\xfd7zXZ": "is packed with xz; unpack it, or pack it with gzip",
    b"BZh91AY": "is packed with bzip2; unpack it, or pack it with gzip",
    _GZIP: "is packed twice; unpack it once",
}


class _Counted(io.RawIOBase):
    def __init__(self, stream: BinaryIO, progress: Callable[[int], object]) -> None:
        self._stream = stream
        self._progress = progress

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        block = self._stream.read(len(buffer))
        buffer[: len(block)] = block
        self._progress(len(block))
        return len(block)


def read_text(path: Path, largest_gib: float, progress: Callable[[int], object]) -> Iterator[bytes]:
    """Blocks of valid UTF-8. Errors do not name the file. `progress` is told of each number of bytes read from it."""
    blocks = _unpacked(path, largest_gib, progress)
    first = next(blocks, b"")
    encoding = _encoding(first)
    decoder, lines = codecs.getincrementaldecoder(encoding)(), 1
    for block in chain([first], blocks, [b""]):
        if encoding == "utf-8" and block and block.isascii() and not decoder.getstate()[0]:
            text = block
        else:
            try:
                # Files that were joined have a mark each.
                text = decoder.decode(block, final=not block).replace("\ufeff", "").encode()
            except UnicodeError as error:
                if isinstance(error, UnicodeDecodeError):
                    lines += error.object[: error.start].count(b"\n")
                raise InputError(f"line {lines} is not {encoding[:6].upper()} text; save the file as UTF-8") from None
        yield text
        lines += text.count(b"\n")


def _unpacked(path: Path, largest_gib: float, progress: Callable[[int], object]) -> Iterator[bytes]:
    size = 0
    try:
        with ExitStack() as stack:
            file = sys.stdin.buffer if path == STDIN else stack.enter_context(path.open("rb"))
            buffered = io.BufferedReader(_Counted(file, progress))
            stream = gzip.GzipFile(fileobj=buffered) if buffered.peek(2).startswith(_GZIP) else buffered
            while block := stream.read(_BLOCK_BYTES):
                size += len(block)
                if size > largest_gib * 2**30:
                    raise InputError(f"holds more than {largest_gib:g} GiB unpacked (spans.limits.unpacked_gib)")
                yield block
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError("is a gzip file that is cut short or damaged") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def _encoding(start: bytes) -> str:
    for magic, advice in _OTHER_FILES.items():
        if start.startswith(magic):
            raise InputError(advice)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    sample = start[:1024]
    if b"\0" not in sample:
        return "utf-8"
    for zeros, letters, encoding in (
        (sample[1::2], sample[::2], "utf-16-le"),
        (sample[::2], sample[1::2], "utf-16-be"),
    ):
        if zeros.count(0) > len(zeros) / 2 and not letters.count(0):
            return encoding
    if start[257:262] == b"ustar":
        raise InputError("is a tar archive; unpack it and name the folder")
    raise InputError("is not text; delagd reads JSON and CSV, but not protobuf or Thrift")
