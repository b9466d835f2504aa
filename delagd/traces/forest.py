"""Makes one tree of each trace: chooses its root, and settles what hangs from nothing."""

from dataclasses import dataclass

import numpy as np

from delagd.model.table import Mask
from delagd.traces.arrays import Spans, run_starts
from delagd.traces.batch import Integers
from delagd.traces.linking import MISSING_PARENT, NO_PARENT, OWN_PARENT
from delagd.traces.reasons import Notes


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
