"""Finds each span's parent, once the documents that bear one id have been sorted out."""

import numpy as np

from delagd.model.table import Mask
from delagd.traces.arrays import Spans, in_long_runs, run_starts
from delagd.traces.batch import SHARED, ZIPKIN, Ids, Integers, Kind
from delagd.traces.fragments import merge_fragments
from delagd.traces.reasons import Notes

NO_PARENT = -1
MISSING_PARENT = -2
OWN_PARENT = -3

# Any large odd number will do that no generator of ids is likely to use.
_TRACE_STRIDE = np.uint64(0xC6D1_7B3A_58E4_92F7)


def link(spans: Spans, notes: Notes) -> tuple[Spans, Integers]:
    """Each span once, with the place of its parent or one of the three negative constants."""
    order, keys = _by_id(spans)
    if not run_starts(keys).all():
        kept = _without_copies(spans, order, keys, notes)
        if not kept.all():
            spans = spans.compress(kept)
            order, keys = _by_id(spans)
    trace, span_id, parent_id = spans["trace"], spans["span_id"], spans["parent_id"]
    wanted = _keys(trace, parent_id)
    asking = np.argsort(wanted)  # a search for sorted values stays in the cache
    found = np.empty(len(spans), dtype=np.int64)
    found[asking] = np.minimum(np.searchsorted(keys, wanted[asking]), len(keys) - 1)
    parent = order[found]
    parent[(keys[found] != wanted) | (trace[parent] != trace)] = MISSING_PARENT
    parent[parent_id == span_id] = OWN_PARENT
    parent[parent_id == 0] = NO_PARENT
    if not (starts := run_starts(keys)).all():
        _part_namesakes(spans, parent, order, starts, notes)
    return spans, parent


def _keys(trace: Integers, ids: Ids) -> Ids:
    return ids + trace.astype(np.uint64) * _TRACE_STRIDE


def _by_id(spans: Spans) -> tuple[Integers, Ids]:
    keys = _keys(spans["trace"], spans["span_id"])
    order = np.argsort(keys)
    return order, keys[order]


def _serving(spans: Spans) -> Mask:
    serving: Mask = (spans["kind"] == Kind.SERVER) | (spans["flags"] & SHARED > 0)
    return serving


def _crowded(spans: Spans, order: Integers, starts: Mask) -> Mask:
    """In sorted order: the spans that share their id, unless just as a client and its server do."""
    crowded = in_long_runs(starts)
    firsts = np.flatnonzero(starts)
    pairs = firsts[np.diff(firsts, append=len(order)) == 2]
    serving, one, other = _serving(spans), order[pairs], order[pairs + 1]
    calling = (spans["kind"] == Kind.CLIENT) & ~serving
    plain = pairs[(calling[one] & serving[other]) | (serving[one] & calling[other])]
    crowded[plain] = crowded[plain + 1] = False
    return crowded


def _without_copies(spans: Spans, order: Integers, keys: Ids, notes: Notes) -> Mask:
    """Which spans to keep. Merges fragments into them, in place."""
    kept = np.ones(len(spans), dtype=bool)
    suspects = np.sort(order[_crowded(spans, order, run_starts(keys))])
    if not len(suspects):
        return kept
    content = spans.take(suspects)
    content["spelling"] = 0
    _, originals = np.unique(content.view(f"V{content.itemsize}"), return_index=True)
    kept[suspects] = False
    kept[suspects[originals]] = True
    notes.add("duplicate_span", spans["trace"][~kept])

    order, keys = order[kept[order]], keys[kept[order]]
    crowded = _crowded(spans, order, run_starts(keys))
    groups = np.split(order[crowded], np.flatnonzero(run_starts(keys[crowded]))[1:])
    kept[merge_fragments(spans, groups, notes)] = False
    return kept


def _part_namesakes(spans: Spans, parent: Integers, order: Integers, starts: Mask, notes: Notes) -> None:
    """Among spans with one id, puts the servers under the client, and each child under the one that made it."""
    sharing = in_long_runs(starts)
    members, group = order[sharing], np.cumsum(starts[sharing]) - 1
    serving, service = _serving(spans), spans["service"]
    ranked = np.argsort((group * 2 + serving[members]) * len(spans) + members)
    members, firsts = members[ranked], np.flatnonzero(starts[sharing])
    heads, lasts = members[firsts], members[np.append(firsts[1:], len(members)) - 1]
    head = heads[group]
    answers = serving[members] & ~serving[head]
    notes.add("shared_span_id", spans["trace"][members[answers]])
    notes.add("reused_span_id", spans["trace"][members[~answers & (members != head)]])
    inheriting = (parent[heads] == NO_PARENT) & ~serving[heads] & serving[lasts] & (parent[lasts] >= 0)
    parent[heads[inheriting]] = parent[lasts[inheriting]]

    group_of = np.full(len(spans), -1)
    group_of[members] = group
    children = np.flatnonzero(parent >= 0)
    children = children[group_of[parent[children]] >= 0]
    named = group_of[parent[children]]
    # Jaeger moves every child under the server; Zipkin only those that the server's own service reported.
    moves = serving[lasts[named]] & (spans["flags"][children] & ZIPKIN == 0)
    moves |= service[children] == service[lasts[named]]
    parent[children] = np.where(moves, lasts[named], heads[named])
    unsure = (np.bincount(group) > 2) | (serving[heads] == serving[lasts])
    if unsure.any():
        _choose_by_origin(spans, parent, members[unsure[group]], children[unsure[named]])
    parent[members[answers]] = head[answers]
    spans["kind"][members[answers & (spans["kind"][members] == Kind.UNKNOWN)]] = Kind.SERVER


def _choose_by_origin(spans: Spans, parent: Integers, candidates: Integers, children: Integers) -> None:
    """Prefers a parent at the child's address to one that is merely in its service."""
    for origin in (["service"], ["service", "address"]):
        places = dict(zip(spans[["trace", "span_id", *origin]][candidates].tolist(), candidates.tolist(), strict=True))
        wanted = spans[["trace", "parent_id", *origin]][children].tolist()
        parent[children] = [places.get(key, now) for key, now in zip(wanted, parent[children].tolist(), strict=True)]
