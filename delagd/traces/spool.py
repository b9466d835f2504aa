"""Holds spans until all have come, in little memory, and gives them back as whole traces."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from tempfile import SpooledTemporaryFile

import numpy as np

from delagd.errors import RunError
from delagd.traces.arrays import Spans, joined, run_starts, stable_order
from delagd.traces.batch import Integers

_MEMORY_BYTES = 64 << 20
_RUN_SPANS = 1 << 17
_GROUP_SPANS = 1 << 14
"""Few enough for a group's columns to stay in the processor's cache."""


class Spool:
    """An external sort by trace number: runs are written in order, and read back side by side."""

    def __init__(self, record: np.dtype[np.void], largest_trace: int) -> None:
        self.sizes: Integers = np.zeros(0, dtype=np.int64)
        """How many spans each trace has, once `groups` has begun. A trace that is too large is not given back."""
        self._record = record
        self._largest_trace = largest_trace
        self._file = SpooledTemporaryFile(_MEMORY_BYTES)  # noqa: SIM115 - lives until `close`
        self._runs: list[tuple[int, int]] = []
        self._waiting: list[Spans] = []
        self._waiting_spans = 0

    def close(self) -> None:
        self._file.close()

    def add(self, spans: Spans) -> None:
        if self._waiting_spans >= _RUN_SPANS:
            run = self._sorted_run()
            with temporary_file_errors():
                self._runs.append((self._file.tell(), len(run)))
                self._file.write(run.view(np.uint8).data)
        self._waiting.append(spans)
        self._waiting_spans += len(spans)

    def groups(self) -> Iterator[Spans]:
        """Whole traces by rising number, the spans of each in the order in which they came."""
        last = self._sorted_run()
        sizes = np.where(self.sizes > self._largest_trace, 0, self.sizes)
        group_spans = max(_GROUP_SPANS, 256 * len(self._runs))  # keeps each read from a run worth its cost
        group_spans = sizes.sum() // max(sizes.sum() // group_spans, 1) + 1  # no small group is left over
        bounds = np.append(np.flatnonzero(run_starts((np.cumsum(sizes) - sizes) // group_spans)), len(sizes))
        cuts = [np.searchsorted(self._read(offset, 0, length)["trace"], bounds) for offset, length in self._runs]
        for place, (first, end) in enumerate(pairwise(np.searchsorted(last["trace"], bounds))):
            pieces = [
                self._read(offset, cut[place], cut[place + 1])
                for (offset, _), cut in zip(self._runs, cuts, strict=True)
                if cut[place] < cut[place + 1]
            ]
            if len(spans := self._in_order([*pieces, last[first:end]])):
                yield spans

    def _sorted_run(self) -> Spans:
        waiting, self._waiting, self._waiting_spans = self._waiting, [], 0
        traces = np.concatenate([np.zeros(0, dtype=np.int32), *(spans["trace"] for spans in waiting)])
        sizes = np.bincount(traces, minlength=len(self.sizes))
        sizes[: len(self.sizes)] += self.sizes
        self.sizes = sizes
        return self._in_order(waiting)

    def _in_order(self, pieces: list[Spans]) -> Spans:
        spans = pieces[0] if len(pieces) == 1 else joined(pieces or [np.zeros(0, self._record)])
        traces = spans["trace"].astype(np.int64)
        if (traces[1:] < traces[:-1]).any():
            spans = spans.take(stable_order(traces - traces.min()))
        fitting = self.sizes[spans["trace"]] <= self._largest_trace
        return spans if fitting.all() else spans.compress(fitting)

    def _read(self, offset: int, first: int, end: int) -> Spans:
        size = self._record.itemsize
        with temporary_file_errors():
            self._file.seek(offset + int(first) * size)
            return np.frombuffer(self._file.read(int(end - first) * size), self._record)


@contextmanager
def temporary_file_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write a temporary file: {error.strerror}; set TMPDIR to a writable folder with room"
        ) from None
