"""Requests as trees of spans, and how they are cut out of their traces."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from delagd.model.table import Mask
from delagd.traces.arrays import Spans, joined, run_starts, select
from delagd.traces.batch import Integers
from delagd.traces.forest import climb

_MOST_NESTED = 8
"""How many enclosing requests a span counts in. A deep recursion would otherwise cost its depth squared."""


class Trees(NamedTuple):
    """One request after another. The field `trace` tells neighbours apart."""

    spans: Spans
    parent: Integers
    """Negative for a request's root."""
    depth: Integers

    @property
    def requests(self) -> int:
        return int(np.count_nonzero(self.parent < 0))

    def rows(self) -> Integers:
        """By span, the number of its request."""
        return np.cumsum(run_starts(self.spans["trace"])) - 1

    def only(self, kept: Mask) -> "Trees":
        """A kept span's parent must be kept too."""
        return Trees(*select(self.spans, self.parent, kept), self.depth[kept])


def join(pieces: Sequence[Trees]) -> Trees:
    if len(pieces) == 1:
        return pieces[0]
    spans = joined([piece.spans for piece in pieces])
    parents, rows, first_span, first_row = [], [], 0, 0
    for piece in pieces:
        parents.append(np.where(piece.parent < 0, -1, piece.parent + first_span))
        rows.append(piece.rows() + first_row)
        first_span, first_row = first_span + len(piece.spans), first_row + piece.requests
    spans["trace"] = np.concatenate(rows)
    return Trees(spans, np.concatenate(parents), np.concatenate([piece.depth for piece in pieces]))


def cut_out(spans: Spans, parent: Integers, tops: Mask) -> Trees:
    """Each of `tops` with what lies beneath it.

    One beneath another is part of that one too, unless it began after that had ended, as when a context leaks.
    """
    count = len(spans)
    cyclic = parent[climb(parent)[0]] >= 0
    tops = tops & ~cyclic
    owner, _ = climb(np.where(tops | cyclic, -1, parent))
    outer = owner[np.maximum(parent, 0)]
    nested = tops & (parent >= 0) & tops[outer] & (spans["start"] < (spans["start"] + spans["duration"])[outer])
    members = np.flatnonzero(tops[owner])
    request = owner[members]
    found = [request * count + members]
    while len(found) < _MOST_NESTED and (inside := nested[request]).any():
        members, request = members[inside], outer[request[inside]]
        found.append(request * count + members)
    keys = np.sort(np.concatenate(found))
    request, members = np.divmod(keys, count)
    above = np.where(members == request, -1, np.searchsorted(keys, request * count + parent[members]))
    spans = spans.take(members)
    spans["trace"] = request
    return Trees(spans, above, climb(above)[1])
