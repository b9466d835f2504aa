"""Cuts a binary stream into messages: by the Collector's lengths, or by protobuf's own."""

from collections.abc import Callable, Iterable, Iterator

from delagd.errors import InputError
from delagd.formats.streams import splitting
from delagd.formats.streams.blocks import HEAD_BYTES, CutShortError

ZSTD = b"\x28\xb5\x2f\xfd"

_LENGTH_BYTES = 4
_FIRST_FIELD, _SECOND_FIELD = b"\x0a\x12"
"""How protobuf announces a message in field 1 or 2. OTLP is a series of the first, each with one of the second."""
_LONGEST_VARINT = 10

_Extent = Callable[[bytearray, int], tuple[int, int] | None]
"""Where the message that is announced at a place starts and ends; None if it takes more bytes to tell."""


def is_framed(head: bytes) -> bool:
    """A length starts with a byte that no text does, and UTF-16 has a zero in every other."""
    message = head[_LENGTH_BYTES:]
    return (
        head[:1] < b"\t" and any(head[:_LENGTH_BYTES]) and (message.startswith((ZSTD, b'{"')) or is_protobuf(message))
    )


def is_protobuf(head: bytes) -> bool:
    """Text may start with the same byte, a line feed, but does not hold the other."""
    return len(head) > 1 and head[0] == _FIRST_FIELD and head[1] != 0 and _SECOND_FIELD in head[:HEAD_BYTES]


def frames(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """The messages of the Collector's file exporter, each of which follows its length."""
    return _messages(blocks, _frame_extent, "is a file of the Collector's that is cut short")


def protobuf_items(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """The items of a message whose only field is a list, so that one of any size can be read."""
    return _messages(blocks, _item_extent, "is protobuf that is cut short, or is not OTLP")


def _messages(blocks: Iterable[bytes], extent_at: _Extent, cut_short: str) -> Iterator[bytes]:
    buffer = bytearray()
    for block in blocks:
        buffer += block
        place = 0
        while extent := extent_at(buffer, place):
            if extent[1] - extent[0] > splitting.LARGEST_DOCUMENT_MIB << 20:
                raise InputError(f"is damaged, or holds a message larger than {splitting.LARGEST_DOCUMENT_MIB} MiB")
            if extent[1] > len(buffer):
                break
            start, place = extent
            if place > start:
                yield bytes(buffer[start:place])
        del buffer[:place]
    if buffer:
        raise CutShortError(cut_short)


def _frame_extent(buffer: bytearray, place: int) -> tuple[int, int] | None:
    start = place + _LENGTH_BYTES
    return (start, start + int.from_bytes(buffer[place:start])) if start <= len(buffer) else None


def _item_extent(buffer: bytearray, place: int) -> tuple[int, int] | None:
    size, digits = 0, buffer[place + 1 : place + 1 + _LONGEST_VARINT]
    if place < len(buffer) and buffer[place] == _FIRST_FIELD:
        for count, digit in enumerate(digits):
            size |= (digit & 0x7F) << 7 * count
            if digit < 0x80:
                return place + count + 2, place + count + 2 + size
    if place < len(buffer) and (buffer[place] != _FIRST_FIELD or len(digits) == _LONGEST_VARINT):
        raise InputError("is protobuf that is damaged, or is not OTLP")
    return None
