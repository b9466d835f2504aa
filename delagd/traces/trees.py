"""Makes a tree of each trace, or of each request in it: chooses the root, and settles what hangs from nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from delagd.model.table import Mask
from delagd.traces.arrays import Spans, joined, run_starts, select
from delagd.traces.batch import Integers
from delagd.traces.linking import MISSING_PARENT, NO_PARENT, OWN_PARENT
from delagd.traces.reasons import Notes

_MOST_NESTED = 8
"""How many enclosing requests a span counts in. A deep recursion would otherwise cost its depth squared."""


@dataclass(frozen=True)
class Forest:
    top: Integers
    """By trace: its root or, lacking one, its only top span; -1 if it has neither."""
    rooted: Mask
    """By trace: whether `top` counts as its root."""
    parent: Integers
    """By span; negative for a root."""
    depth: Integers
    """By span; 0 for a root."""
    attached: Mask
    """By span: whether it is in its trace's tree."""


def grow(spans: Spans, parent: Integers, notes: Notes, *, orphan_roots: bool) -> Forest:
    trace, start, duration = spans["trace"], spans["start"], spans["duration"]
    tops = np.flatnonzero(parent < 0)
    # The root is found by parentage. Times only choose among equals, since clocks differ.
    claim = (parent[tops] == OWN_PARENT) + 2 * (parent[tops] == MISSING_PARENT)
    tops = tops[np.lexsort((spans["span_id"][tops], -duration[tops], start[tops], claim, trace[tops]))]
    leads = run_starts(trace[tops])
    top = np.full(notes.traces, -1)
    top[trace[tops[leads]]] = tops[leads]
    orphaned = (top >= 0) & (parent[top] == MISSING_PARENT)
    top[orphaned & (np.bincount(trace[tops], minlength=notes.traces) > 1)] = -1
    rooted = (top >= 0) & (~orphaned | orphan_roots)
    notes.add("orphan_root", np.flatnonzero(rooted & orphaned))
    notes.add("self_parent", trace[parent == OWN_PARENT])

    others = tops[~leads & rooted[trace[tops]]]
    root = top[trace[others]]
    parentless = parent[others] == NO_PARENT
    later = parentless & (start[others] >= start[root] + duration[root])
    notes.add("second_root", trace[others[parentless & ~later]])
    notes.add("orphan_span", trace[others[parent[others] == MISSING_PARENT]])
    parent = parent.copy()
    parent[others[~later]] = root[~later]

    summit, depth = climb(parent)
    attached = rooted[trace] & (summit == top[trace])
    if not attached.all():
        loose, cyclic = rooted[trace] & ~attached, parent[summit] >= 0
        notes.add("span_in_cycle", trace[loose & cyclic])
        notes.add("span_of_other_root", trace[loose & ~cyclic])
    return Forest(top, rooted, parent, depth, attached)


def climb(parent: Integers) -> tuple[Integers, Integers]:
    """Each span's topmost ancestor and its distance. Steps double, so this ends soon even in a cycle."""
    above = np.where(parent < 0, np.arange(len(parent)), parent)
    distance = (parent >= 0).astype(np.int64)
    for _ in range(len(parent).bit_length()):
        further = distance[above]
        if not further.any():
            break
        distance += further
        above = above[above]
    return above, distance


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
