"""From a file to pieces of its content that fit in memory. Knows nothing of spans."""

from delagd.formats.streams.text import STDIN, read_text

__all__ = ["STDIN", "read_text"]
