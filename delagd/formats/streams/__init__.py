"""From a file to pieces of its content that fit in memory. Knows nothing of spans."""

from delagd.formats.streams.blocks import CutShortError, NoSpansError, TooLargeError, Warn, peek, without_long_blanks
from delagd.formats.streams.frames import is_protobuf, protobuf_items
from delagd.formats.streams.text import as_text, text_lines, whole_json_lines
from delagd.formats.streams.unpacking import STDIN, Member, members

__all__ = [
    "STDIN",
    "CutShortError",
    "Member",
    "NoSpansError",
    "TooLargeError",
    "Warn",
    "as_text",
    "is_protobuf",
    "members",
    "peek",
    "protobuf_items",
    "text_lines",
    "whole_json_lines",
    "without_long_blanks",
]
