"""Cuts a stream of JSON into texts that each fit in memory and are JSON on their own.

A cut falls between two top-level values, or between two items of a list of documents. There the open brackets are
closed, and opened again at the start of the next text, which thus has the shape of the whole.
"""

import re
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from delagd.errors import InputError
from delagd.formats.streams.blocks import count_lines
from delagd.model.table import Mask
from delagd.traces.batch import Integers

TEXT_BYTES = 2 << 20
LARGEST_DOCUMENT_MIB = 256
DEEPEST_ENVELOPE = 8

_SCAN_BYTES = 1 << 18
_DEEPEST = 100_000
"""Far past what the decoder takes, which refuses the rest."""
_KEY = re.compile(rb'"(\w+)"\s*:\s*$')
_CLOSERS = bytes.maketrans(b"[{", b"]}")
_QUOTE, _BRACE, _CLOSING_BRACE = b'"{}'


class Text(NamedTuple):
    json: bytes
    line: int
    """Of the stream, where the text starts."""


def split_json(blocks: Iterable[bytes], envelopes: Collection[str], size: int = TEXT_BYTES) -> Iterator[Text]:
    """`envelopes` are the keys under which documents may be listed. Broken JSON is passed on as it is."""
    buffer, line, enough, brackets = bytearray(), 1, size, _Brackets()
    for block in blocks:
        buffer += block
        if len(buffer) < enough:
            continue
        if (parts := _cut(buffer, brackets, envelopes)) is not None:
            head, buffer = parts
            yield Text(head, line)
            line += count_lines(head)
            enough, brackets = size, _Brackets()
        elif brackets.depth > _DEEPEST:
            raise InputError(f"the JSON from line {line} on is nested too deeply")
        elif len(buffer) > LARGEST_DOCUMENT_MIB << 20:
            raise InputError(f"the document that starts on line {line} is larger than {LARGEST_DOCUMENT_MIB} MiB")
        else:
            enough = min(2 * len(buffer), (LARGEST_DOCUMENT_MIB << 20) + 1)
    yield Text(bytes(buffer), line)


def _cut(buffer: bytearray, brackets: "_Brackets", envelopes: Collection[str]) -> tuple[bytes, bytearray] | None:
    # Only at the top level can a value follow another without a comma, so JSON lines need no scan.
    lines_end = max(buffer.rfind(ending, -TEXT_BYTES // 16) for ending in (b"}\n{", b"}\r\n{")) + 1
    if lines_end:
        return bytes(memoryview(buffer)[:lines_end]), buffer[lines_end:]
    brackets.scan(buffer)
    best: tuple[bytes, bytes, int] | None = None
    reopen, close, place = b"", b"", 0
    for depth in range(1, DEEPEST_ENVELOPE + 1):
        items = [at for at, level, opens in brackets.last if at >= place and opens and level == depth]
        if not items:
            break
        place = items[-1]
        if close.startswith(b"}"):
            key = _KEY.search(buffer, max(0, place - 256), place)
            if key is None or key[1].decode() not in envelopes:
                break
            reopen += b'"%b":' % key[1]
        elif len(items) > 1:
            best = reopen, close, place
        if any(at > place and level < depth for at, level, _ in brackets.last):
            break
        bracket = bytes(buffer[place : place + 1])
        reopen, close = reopen + bracket, bracket.translate(_CLOSERS) + close
    if best is None:
        return None
    reopen, close, place = best
    head = bytes(buffer[:place])
    last = len(head.rstrip()) - 1
    if close and head[last : last + 1] == b",":
        head = b"".join((head[:last], head[last + 1 :], close))
    return head, bytearray(reopen) + buffer[place:]


class _Brackets:
    """Of the brackets outside strings, the few that decide on a cut: at each depth the last that open and close."""

    def __init__(self) -> None:
        self.last: list[tuple[int, int, bool]] = []
        """In order: the place, the depth after it, and whether it opens."""
        self.depth = 0
        self._scanned, self._in_string = 0, False

    def scan(self, buffer: bytearray) -> None:
        """Goes on where it left off, so the buffer may only have grown."""
        while text := _without_escapes(bytes(memoryview(buffer)[self._scanned : self._scanned + _SCAN_BYTES])):
            block = np.frombuffer(text, np.uint8)
            folded = block | 0x20  # makes braces of square brackets
            places = np.flatnonzero((folded == _BRACE) | (folded == _CLOSING_BRACE) | (block == _QUOTE))
            quotes = block[places] == _QUOTE
            quoted = np.logical_xor.accumulate(quotes) ^ self._in_string
            self._in_string ^= bool(np.count_nonzero(quotes) & 1)
            if len(places := places[~(quotes | quoted)]):
                self._note(places, folded[places] == _BRACE)
            self._scanned += len(text)

    def _note(self, places: Integers, opening: Mask) -> None:
        depths = np.cumsum(opening.view(np.int8) * 2 - 1, dtype=np.int32) + self.depth
        self.depth = int(depths[-1])
        kinds = (depths.clip(-1, DEEPEST_ENVELOPE + 1).astype(np.int8) * 2 + 2 + opening).tobytes()
        found = set()
        for kind in range(2, 2 * DEEPEST_ENVELOPE + 4):
            last = kinds.rfind(kind)
            found |= {last, kinds.rfind(kind, 0, max(last, 0))}
        self.last += [(int(places[n]) + self._scanned, int(depths[n]), bool(opening[n])) for n in sorted(found - {-1})]


def _without_escapes(text: bytes) -> bytes:
    """Of the same length, but that an escape which is cut in two is left for the next time."""
    return text.replace(b"\\\\", b"__").replace(b'\\"', b"__").removesuffix(b"\\") if b"\\" in text else text
