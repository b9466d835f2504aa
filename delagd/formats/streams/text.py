"""The one place where a file's bytes become text: without a byte-order mark, and in UTF-8."""

import codecs
from collections.abc import Iterable, Iterator
from itertools import chain

from delagd.errors import InputError
from delagd.formats.streams.blocks import CutShortError, NoSpansError, count_lines, peek
from delagd.formats.streams.unpacking import WORKBOOK

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FILES = {
    b"\xd0\xcf\x11\xe0": WORKBOOK,
    b"7z\xbc\xaf": "is a 7z archive; unpack it first",
    b"Rar!\x1a": "is a RAR archive; unpack it first",
    b"\x04\x22\x4d\x18": "is packed with LZ4; unpack it first",
    b"\xff\x06\0\0sNaPpY": "is packed with Snappy; unpack it first",
    b"PAR1\x15": "is a Parquet file; export its spans as CSV or JSON lines",
    b"SQLite format 3\0": "is an SQLite database, not a file of spans",
    b"\x89PNG": "is a picture, not a file of spans",
    b"\xff\xd8\xff": "is a picture, not a file of spans",
    b"%PDF-": "is a PDF document, not a file of spans",
}
_NOT_TEXT = "is neither text nor OTLP protobuf; delagd does not read Thrift, or Jaeger's or Zipkin's protobuf"
_ENDS_OF_CHARACTERS = bytes(range(0x80, 0xC0))
_HOLE = bytes(8)
"""More zeros than any text starts with."""


def as_text(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Blocks of valid UTF-8."""
    head, blocks = peek(_from_first_character(blocks))
    encoding = _encoding(head)
    decoder, lines = codecs.getincrementaldecoder(encoding)(), 1
    for block in chain(filter(None, blocks), [b""]):
        if encoding == "utf-8" and block and block.isascii() and not decoder.getstate()[0]:
            text = block
        else:
            try:
                # Files that were joined have a mark each.
                text = decoder.decode(block, final=not block).replace("\ufeff", "").encode()
            except UnicodeError as error:
                if isinstance(error, UnicodeDecodeError):
                    lines += error.object[: error.start].count(b"\n")
                problem = f"line {lines} is not {encoding[:6].upper()} text; save the file as UTF-8"
                raise (InputError if block else CutShortError)(problem) from None
        yield text
        lines += count_lines(text)


def _from_first_character(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """A log that was emptied under its writer starts with zeros, and one that was cut may start within a character."""
    head, blocks = peek(blocks)
    if head.startswith(_HOLE):
        first = next(filter(None, (block.lstrip(b"\0") for block in blocks)), b"")
        head, blocks = peek(chain([first], blocks))
    if head and head[0] in _ENDS_OF_CHARACTERS and b"}\n{" in head:
        blocks = chain([next(blocks).lstrip(_ENDS_OF_CHARACTERS)], blocks)
    return blocks


def _encoding(head: bytes) -> str:
    for magic, advice in _OTHER_FILES.items():
        if head.startswith(magic):
            raise NoSpansError(advice)
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    sample = head[:1024]
    if b"\0" not in sample:
        return "utf-8"
    for zeros, letters, encoding in (
        (sample[1::2], sample[::2], "utf-16-le"),
        (sample[::2], sample[1::2], "utf-16-be"),
    ):
        if zeros.count(0) > len(zeros) / 2 and not letters.count(0):
            return encoding
    if sample.startswith(b'{"') and b"\0" not in sample.rstrip(b"\0"):  # as a machine leaves it that loses power
        return "utf-8"
    raise NoSpansError(_NOT_TEXT)
