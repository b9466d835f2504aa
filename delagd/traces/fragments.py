"""Decides whether documents that differ, but bear one id, are pieces of one span."""

from collections.abc import Iterable
from math import isnan
from typing import Any

import numpy as np

from delagd.traces.arrays import Spans
from delagd.traces.batch import SHARED, ZIPKIN, Integers, Kind
from delagd.traces.reasons import Notes

Piece = dict[str, Any]

_MOST_COMPARED = 16
"""Keeps the work linear when a broken tracer gives every span the same id."""


def merge_fragments(spans: Spans, groups: Iterable[Integers], notes: Notes) -> Integers:
    """Completes each span from its other pieces, in place, and returns the places of those."""
    fields = spans.dtype.names or ()
    merged: dict[str, list[int]] = {"span_fragment": [], "duplicate_span": []}
    for group in groups:
        pieces = {place: dict(zip(fields, spans[place].item(), strict=True)) for place in sorted(group.tolist())}
        wholes: list[int] = []
        # Pieces that say which side they are go first, so that the vague ones find them.
        for place in sorted(pieces, key=lambda each: (_side(pieces[each]) is None, not pieces[each]["service"])):
            piece = pieces[place]
            fitting = [whole for whole in wholes[-_MOST_COMPARED:] if _fits(pieces[whole], piece)]
            if not fitting:
                wholes.append(place)
                continue
            target = min(fitting, key=lambda whole: _side(pieces[whole]) is True)
            both_timed = _is_complete(piece) and _is_complete(pieces[target])
            merged["duplicate_span" if both_timed else "span_fragment"].append(place)
            _complete(pieces[target], piece)
            spans[target] = tuple(pieces[target].values())
    for reason, places in merged.items():
        notes.add(reason, spans["trace"][places])
    return np.array([place for places in merged.values() for place in places], dtype=np.int64)


def _side(piece: Piece) -> bool | None:
    """True for the server's side of a call, None if the piece does not tell."""
    if piece["flags"] & SHARED or piece["kind"] == Kind.SERVER:
        return True
    return None if piece["kind"] == Kind.UNKNOWN else False


def _is_complete(piece: Piece) -> bool:
    return bool(piece["operation"]) and not isnan(piece["start"] + piece["duration"])


def _fits(whole: Piece, piece: Piece) -> bool:
    if any(whole[field] and piece[field] and whole[field] != piece[field] for field in ("service", "address")):
        return False
    both_timed = _is_complete(whole) and _is_complete(piece)
    if _side(whole) != _side(piece):
        return _side(piece) is None and not (both_timed and whole["flags"] & SHARED) and _agree(whole, piece)
    return _agree(whole, piece)


def _agree(whole: Piece, piece: Piece) -> bool:
    """Outside Zipkin, two complete documents are one span only if they tell of the same event."""
    if piece["flags"] & ZIPKIN or not (_is_complete(whole) and _is_complete(piece)):
        return True
    return all(whole[field] == piece[field] for field in ("operation", "start"))


def _complete(whole: Piece, piece: Piece) -> None:
    """The first value that is present wins. Durations are never added."""
    for field in ("parent_id", "service", "operation", "address", "kind", "target"):
        whole[field] = whole[field] or piece[field]
    for field in ("start", "duration"):
        whole[field] = piece[field] if isnan(whole[field]) else whole[field]
    for field in ("flags", "tags"):
        whole[field] |= piece[field]
    whole["attributes"] = np.where(whole["attributes"], whole["attributes"], piece["attributes"])
    whole["numbers"] = np.fmax(whole["numbers"], piece["numbers"])
    whole["weight"] = max(whole["weight"], piece["weight"])
