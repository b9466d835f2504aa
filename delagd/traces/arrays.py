"""Operations on columns that several stages share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from delagd.model.table import Mask
from delagd.traces.batch import Integers

Spans = NDArray[np.void]
"""Records with the fields of `intake.record_type`."""

_SMALL_RANGE = 1 << 18


def run_starts(values: NDArray[Any]) -> Mask:
    """True where a value differs from the one before it."""
    starts = np.ones(len(values), dtype=bool)
    starts[1:] = values[1:] != values[:-1]
    return starts


def in_long_runs(starts: Mask) -> Mask:
    """True of every member of a run of two or more."""
    members = ~starts
    members[:-1] |= ~starts[1:]
    return members


def distinct(*columns: NDArray[Any]) -> tuple[Integers, list[tuple[int, ...]]]:
    """Numbers the combinations in columns of small natural numbers: each row's number, and the combinations."""
    sizes = [int(column.max(initial=0)) + 1 for column in columns]
    keys = columns[0].astype(np.int64)
    for column, size in zip(columns[1:], sizes[1:], strict=True):
        keys *= size
        keys += column
    numbers, present = distinct_keys(keys)
    return numbers, list(zip(*(part.tolist() for part in np.unravel_index(present, sizes)), strict=True))


def distinct_keys(keys: NDArray[Any]) -> tuple[Integers, Integers]:
    """For natural numbers: each one's place among the distinct ones, and those, rising."""
    if keys.max(initial=0) >= min(_SMALL_RANGE, 64 * len(keys)):
        present, numbers = np.unique(keys, return_inverse=True)
        return numbers, present
    present = np.flatnonzero(np.bincount(keys))
    places = np.empty(present[-1] + 1, dtype=np.int64)
    places[present] = np.arange(len(present))
    return places[keys], present


def stable_order(values: NDArray[Any]) -> Integers:
    """For natural numbers. NumPy sorts 16-bit integers by radix, in linear time."""
    return np.argsort(values.astype(np.uint16) if values.max(initial=0) < 1 << 16 else values, kind="stable")


def joined(pieces: Sequence[Spans]) -> Spans:
    """As bytes, since NumPy joins records field by field."""
    return np.frombuffer(bytearray().join(piece.view(np.uint8).data for piece in pieces), pieces[0].dtype)


def select(spans: Spans, parent: Integers, kept: Mask) -> tuple[Spans, Integers]:
    """The kept spans, and their parents' new places. A kept span's parent must be kept too."""
    if kept.all():
        return spans, parent
    parent = parent[kept]
    return spans.compress(kept), np.where(parent < 0, parent, (np.cumsum(kept) - 1)[np.maximum(parent, 0)])
