"""Where each span's time went: to itself or to the children it waited for, on the critical path or off it."""

from dataclasses import dataclass

import numpy as np

from delagd.model.table import Floats, Mask
from delagd.traces.arrays import Spans, in_long_runs, run_starts, stable_order
from delagd.traces.batch import FOLLOWS, LONGEST_DURATION_US, Integers, Kind
from delagd.traces.trees import Trees

_SLACK_US = 1000
_SLACK_SHARE = 0.02
"""A child may end this much after its parent, or `_SLACK_US`, and still count as awaited: clocks are coarse."""
_STRIDE = LONGEST_DURATION_US + 1


@dataclass(frozen=True)
class Timing:
    """By span, in microseconds."""

    self_time: Floats
    critical_time: Floats
    awaited: Mask
    """The request waited for it, if only while it also waited for another."""
    handed_off: Mask
    skewed: int
    rank: Integers
    """The span's place in a depth-first walk of one trace after another."""
    size: Integers
    """The span and all beneath it, which follow it in that walk."""


def measure(trees: Trees, site: Integers) -> Timing:
    """Each moment of a span belongs to the awaited child that runs then and ends last, or else to the span itself.

    So what a child holds of its parent is always a first part of the child, and one length describes it.
    """
    spans, parent, depth = trees
    count, duration = len(spans), np.ascontiguousarray(spans["duration"])
    children = np.flatnonzero(parent >= 0)
    above = parent[children]
    begin, end, vague, skewed = _place(spans, duration, children, above)
    handed_off = (spans["flags"] & FOLLOWS > 0) | (spans["kind"] >= Kind.PRODUCER)
    handed_off &= parent >= 0
    order = _last_first(above, begin, end, spans["span_id"][children])
    children, above, begin, end = children[order], above[order], begin[order], end[order]

    awaited = parent < 0
    awaited[children] = end > begin

    # Each family lies below all earlier ones, so that one running minimum serves them all.
    shift = above * _STRIDE
    taken_from = np.minimum.accumulate(begin - shift)
    end[1:] = np.minimum(end[1:], taken_from[:-1] + shift[1:])
    offset, held = np.zeros(count), np.zeros(count)
    offset[children], held[children] = begin, np.maximum(end - begin, 0)
    self_time = duration - np.bincount(above, held[children], count)
    self_time[vague] = np.nan

    roots, *levels = np.split(stable_order(depth), np.cumsum(np.bincount(depth))[:-1])
    held[roots] = duration[roots]
    for level in levels:
        handed_off[level] |= handed_off[parent[level]]
        awaited[level] &= awaited[parent[level]]
        held[level] = np.minimum(held[level], np.maximum(held[parent[level]] - offset[level], 0))
    critical_time = held - np.bincount(above, held[children], count)
    return Timing(self_time, critical_time, awaited, handed_off, skewed, *_walk(parent, children, roots, levels))


def _place(
    spans: Spans, duration: Floats, children: Integers, above: Integers
) -> tuple[Integers, Integers, Integers, int]:
    """From when to when, counted from its own start, each parent waited; and the parents of which that is unknown."""
    start, kind, service = (np.ascontiguousarray(spans[field]) for field in ("start", "kind", "service"))
    length, room, begin = duration[children], duration[above], start[children] - start[above]
    own_kind, parent_kind = kind[children], kind[above]
    detached = (spans["flags"][children] & FOLLOWS > 0) | (own_kind == Kind.CONSUMER)
    detached |= (parent_kind == Kind.PRODUCER) & (service[children] != service[above])
    unplaced = np.isnan(begin)
    begin[unplaced] = 0
    # A client waits for its server. If the server fits in, only the clocks can have put it outside.
    answers = (own_kind == Kind.SERVER) & (parent_kind == Kind.CLIENT)
    fits = answers & (length <= room)
    overhang = begin + length - room
    outlives = ~answers & (overhang > np.maximum(_SLACK_US, _SLACK_SHARE * length))
    awaited: Mask = ~detached & (fits | ~(outlives | (begin >= room)))
    skewed = awaited & ((begin < 0) | (fits & (overhang > 0)))
    begin = np.maximum(np.where(fits, np.minimum(begin, room - length), begin), 0)
    end = np.minimum(begin + length, room)

    vague = awaited & np.isnan(end)
    if unplaced.any():
        vague |= awaited & unplaced & (np.bincount(above, awaited)[above] > 1)
    idle = ~awaited | np.isnan(end)
    begin[idle] = end[idle] = 0
    return begin.astype(np.int64), end.astype(np.int64), above[vague], int(skewed.sum())


def _last_first(above: Integers, begin: Integers, end: Integers, span_id: Integers) -> Integers:
    """By parent, then by falling end. Ties are broken, or the result would depend on the order of the input."""
    keys = above * _STRIDE - end
    order = np.argsort(keys)
    tied = in_long_runs(run_starts(keys[order]))
    members = order[tied]
    order[tied] = members[np.lexsort((span_id[members], begin[members], keys[members]))]
    return order


def _walk(parent: Integers, children: Integers, roots: Integers, levels: list[Integers]) -> tuple[Integers, Integers]:
    """`children` come family by family."""
    size = np.ones(len(parent), dtype=np.int64)
    for level in reversed(levels):
        np.add.at(size, parent[level], size[level])
    before = np.cumsum(size[children]) - size[children]
    rank = np.empty(len(parent), dtype=np.int64)
    rank[children] = 1 + before - np.maximum.accumulate(before * run_starts(parent[children]))
    rank[roots] = np.cumsum(size[roots]) - size[roots]
    for level in levels:
        rank[level] += rank[parent[level]]
    return rank, size
