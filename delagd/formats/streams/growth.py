"""Watches how a file grows as it is unpacked, to refuse one that is past the limits long before its end."""

from collections import Counter

from delagd.config.spans import Limits
from delagd.formats.streams.blocks import TooLargeError

_TRIAL_BYTES = 64 << 20
"""So much is unpacked before a file is judged by its start."""
_FIRST_BYTES = 8 << 20
"""Until then any file seems sound, because more of it has been read than unpacked."""


class Growth:
    def __init__(self, limits: Limits, file_bytes: int) -> None:
        """`file_bytes` is 0 where it is not known, as of a pipe."""
        self.is_in_doubt = False
        self._limits, self._file_bytes = limits, file_bytes
        self._largest = limits.unpacked_gib * 2**30
        self._layers: Counter[int] = Counter()
        """The bytes read of each. Layer 0 is the file itself, and 1 what is packed in it."""
        self._content = 0
        """Of all that is not packed any further, in whichever layer."""

    def add(self, layer: int, size: int) -> None:
        self._layers[layer] += size
        self.expect(layer, 0)

    def add_content(self, size: int) -> None:
        self._content += size
        if self._content > self._largest:
            raise TooLargeError(self._past_size("holds"))

    def expect(self, layer: int, more: int) -> None:
        """Raises TooLargeError if the layer cannot take so many more bytes."""
        size = self._layers[layer] + more
        if max(size, self._file_bytes) > self._largest:
            raise TooLargeError(self._past_size("holds"))
        if layer:
            problem = self._problem(size, min(self._layers[outer] for outer in range(layer)))
            if problem and size > _TRIAL_BYTES:
                raise TooLargeError(problem)
            self.is_in_doubt = problem is not None or size < _FIRST_BYTES

    def _problem(self, size: int, packed: int) -> str | None:
        if size > self._limits.packing_ratio * packed:
            return (
                f"unpacks to more than {self._limits.packing_ratio:,} times its size, which real spans do not "
                "(spans.limits.packing_ratio)"
            )
        if size * self._file_bytes > self._largest * self._layers[0]:
            return self._past_size("would, if it goes on as it starts, hold")
        return None

    def _past_size(self, verb: str) -> str:
        return f"{verb} more than {self._limits.unpacked_gib:g} GiB unpacked (spans.limits.unpacked_gib)"
