"""A file's bytes as UTF-8 text, as lines, and as the whole ones among JSON lines that are still being written."""

import codecs
import io
from collections.abc import Iterable, Iterator
from itertools import chain

import msgspec

from delagd.errors import InputError
from delagd.formats.streams.blocks import BLANK, HEAD_BYTES, CutShortError, NoSpansError, Warn, count_lines, peek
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
LONGEST_LINE_MIB = 16

_VALUE = msgspec.json.Decoder(msgspec.Raw)
_LONGEST_CUT_LINE = 32 << 20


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


def text_lines(blocks: Iterable[bytes]) -> Iterator[str]:
    """Whatever ends them in the file, each but the last ends in a line feed."""

    def stretches() -> Iterator[list[str]]:
        rest = b""
        for block in blocks:
            rest += block
            end = max(rest.rfind(b"\n"), rest.rfind(b"\r", 0, -1)) + 1
            if not end and len(rest) > LONGEST_LINE_MIB << 20:
                raise InputError(f"has a line longer than {LONGEST_LINE_MIB} MiB")
            yield io.StringIO(rest[:end].decode(), newline=None).readlines()
            rest = rest[end:]
        yield io.StringIO(rest.decode().rstrip("\x1a"), newline=None).readlines()

    return chain.from_iterable(stretches())


def whole_json_lines(blocks: Iterable[bytes], warn: Warn, *, named_as_lines: bool = False) -> Iterator[bytes]:
    """Leaves out a first or a last line that is only a part of one. Any other text passes as it is.

    Nothing in a file's only line tells a cut document from the start of JSON lines, so there the file's name decides.
    """
    first, second, blocks = _two_lines(blocks)
    if not second:
        return _without_cut_end(blocks, warn) if named_as_lines and first.startswith(b"{") else blocks
    if _is_end_of_object(first) and _is_object(second):
        warn("starts in the middle of a line, as after a rotation; that line was left out")
        return _without_cut_end(_after_first_line(blocks), warn)
    return _without_cut_end(blocks, warn) if second.startswith(b"{") and _is_object(first) else blocks


def _two_lines(blocks: Iterable[bytes]) -> tuple[bytes, bytes, Iterator[bytes]]:
    """The first two that are not blank, as far as they are within reach, and the stream as it was."""
    size = HEAD_BYTES
    while True:
        head, blocks = peek(blocks, size)
        first, _, rest = head.lstrip().partition(b"\n")
        second, ended, _ = rest.lstrip().partition(b"\n")
        if ended or len(head) < size or len(head) > 2 * LONGEST_LINE_MIB << 20:
            within_reach = bool(rest) or len(head) < size
            return first.rstrip() if within_reach else b"", second.rstrip(BLANK), blocks
        size = 2 * len(head)


def _problem(line: bytes) -> str:
    try:
        _VALUE.decode(line)
    except (msgspec.DecodeError, RecursionError) as error:
        return str(error)
    return ""


def _is_object(line: bytes) -> bool:
    return line.startswith(b"{") and line.endswith(b"}") and not _is_cut(line)


def _is_end_of_object(line: bytes) -> bool:
    """Not a line of a log that ends in an object, nor a whole one with a fault in it."""
    if not line.endswith(b"}") or not _problem(line[max(line.find(b"{"), 0) :]):
        return False
    goes_on = "trailing characters" in _problem(line) and b"}{" not in line.replace(b" ", b"")
    return goes_on or _is_cut(line) or line.count(b"}") > line.count(b"{") or not line.startswith((b"{", b"["))


def _is_cut(line: bytes) -> bool:
    """Whether it is the start of an object. A cut within a number or an escape looks like a fault at the very end."""
    problem = _problem(line) if line.startswith(b"{") else ""
    return "truncated" in problem or (
        bool(problem) and "truncated" in _problem(line.rstrip(b"-+.eE\\u0123456789abcdefABCDF"))
    )


def _after_first_line(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """From its line feed on, so that the others keep their numbers."""
    begun = False
    for block in blocks:
        rest = block if begun else block.lstrip()
        begun = begun or bool(rest)
        if b"\n" in rest:
            yield rest[rest.index(b"\n") :]
            break
    yield from blocks


def _without_cut_end(blocks: Iterable[bytes], warn: Warn) -> Iterator[bytes]:
    held: list[bytes] = []
    cut, size = False, 0
    try:
        for block in blocks:
            end = block.rfind(b"\n", 0, len(block.rstrip(BLANK))) + 1
            begins_line = not end and bool(held) and held[-1].endswith(b"\n") and bool(block.strip(BLANK))
            if size > _LONGEST_CUT_LINE:
                yield from held
                held, size = [], 0
            if end or begins_line:
                yield b"".join([*held, memoryview(block)[:end]])
                held, size = [], 0
            held.append(block[end:])
            size += len(held[-1])
    except CutShortError:
        cut = True
    last = b"".join(held).rstrip(BLANK)
    if _is_cut(last.lstrip()):
        cut, last = True, b""
    if cut:
        warn("is cut short, as it is while it is being written; only its whole lines were read")
    yield last
