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

_KEY = re.compile(rb'"(\w+)"\s*:\s*$')
_CLOSERS = bytes.maketrans(b"[{", b"]}")
_QUOTE, _BRACE, _CLOSING_BRACE = b'"{}'


class Text(NamedTuple):
    json: bytes
    line: int
    """Of the stream, where the text starts."""


def split_json(blocks: Iterable[bytes], envelopes: Collection[str], size: int = TEXT_BYTES) -> Iterator[Text]:
    """`envelopes` are the keys under which documents may be listed. Broken JSON is passed on as it is."""
    buffer, line, enough = bytearray(), 1, size
    for block in blocks:
        buffer += block
        if len(buffer) < enough:
            continue
        if (parts := _cut(buffer, envelopes)) is not None:
            head, buffer = parts
            yield Text(head, line)
            line += count_lines(head)
            enough = size
        elif len(buffer) > LARGEST_DOCUMENT_MIB << 20:
            raise InputError(f"the document that starts on line {line} is larger than {LARGEST_DOCUMENT_MIB} MiB")
        else:
            enough = min(2 * len(buffer), (LARGEST_DOCUMENT_MIB << 20) + 1)
    yield Text(bytes(buffer), line)


def _cut(buffer: bytearray, envelopes: Collection[str]) -> tuple[bytes, bytearray] | None:
    # Only at the top level can a value follow another without a comma, so JSON lines need no scan.
    lines_end = max(buffer.rfind(ending, -TEXT_BYTES // 16) for ending in (b"}\n{", b"}\r\n{")) + 1
    if lines_end:
        return bytes(memoryview(buffer)[:lines_end]), buffer[lines_end:]
    places, depths, opening = _brackets(buffer)
    best: tuple[bytes, bytes, int] | None = None
    reopen, close, since = b"", b"", 0
    for depth in range(1, DEEPEST_ENVELOPE + 1):
        items = np.flatnonzero(opening[since:] & (depths[since:] == depth)) + since
        if not len(items):
            break
        since, place = int(items[-1]), int(places[items[-1]])
        if close.startswith(b"}"):
            key = _KEY.search(buffer, max(0, place - 256), place)
            if key is None or key[1].decode() not in envelopes:
                break
            reopen += b'"%b":' % key[1]
        elif len(items) > 1:
            best = reopen, close, place
        if depths[since:].min() < depth:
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


def _brackets(buffer: bytearray) -> tuple[Integers, Integers, Mask]:
    """The brackets outside strings: their places, the depth after each, and which of them open."""
    found, inside = [], 0
    plain = buffer.replace(b"\\\\", b"__").replace(b'\\"', b"__") if b"\\" in buffer else buffer
    for first in range(0, len(plain), TEXT_BYTES):
        block = np.frombuffer(bytes(plain[first : first + TEXT_BYTES]), np.uint8)
        folded = block | 0x20  # makes braces of square brackets
        places = np.flatnonzero((folded == _BRACE) | (folded == _CLOSING_BRACE) | (block == _QUOTE))
        quotes = block[places] == _QUOTE
        quoted = np.logical_xor.accumulate(quotes) ^ bool(inside)
        places = places[~(quotes | quoted)]
        found.append((places + first, folded[places] == _BRACE))
        inside ^= int(np.count_nonzero(quotes)) & 1
    opening = np.concatenate([part for _, part in found])
    return np.concatenate([part for part, _ in found]), np.cumsum(np.where(opening, 1, -1)), opening
