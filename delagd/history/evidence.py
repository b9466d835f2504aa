"""Trails as bins of five seconds, and how much each bin speaks for a fault."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from delagd.model.table import Floats, Mask
from delagd.model.trails import Trail

BIN_SECONDS = 5
_MOMENTS = 32
"""In a bin. One stall delays every request in flight, so those that end in one moment are one witness."""
SHARES = np.array([0.03, 0.2, 0.5, 0.9])
"""The faults that are tested for: those that strike such a share of the requests which chance would spare."""

BIN = np.dtype(
    [
        ("class_id", "<i4"),
        ("time", "<i8"),  # Its requests end in the five seconds from then on.
        ("failures", "?"),  # Else it is of a slowdown's trail.
        ("named", "?"),
        ("alone", "?"),  # It was kept, and others of its time were not, as it spoke for a fault in its own class.
        ("chance", "<f4"),
        ("read", "<f4"),  # The share of the trail's requests that were read.
        ("requests", "<f4"),
        ("struck", "<f4"),
        ("harmed", "<f4"),  # Less those that would have been anyway, so it may be below 0.
        ("added_ms", "<f4"),  # In all.
        ("moments", "<u4"),  # A bit for each in which a struck request ended.
        ("first", "<f4"),  # From `time` to the earliest start of a struck request.
    ]
)
Bins = NDArray[Any]
NO_BINS: Bins = np.zeros(0, BIN)


def tally(trails: Sequence[Trail], since: float) -> dict[str, bytes]:
    """One class's bins by service, or "" for none. Requests before `since` belong to the window before."""
    trails = [each for each in trails if len(each.start)]
    if not trails:
        return {}
    place = np.repeat(np.arange(len(trails)), [len(each.start) for each in trails])
    start, end, weight, struck, harmed, added = (
        np.concatenate([getattr(each, column) for each in trails])
        for column in ("start", "end", "weight", "struck", "harmed", "added_ms")
    )
    named = np.array([each.named for each in trails])
    read = np.bincount(place) / np.bincount(place, weight)
    kept = (start >= since) & ~_echoes(trails, place, named[place], start, struck)
    place, start, end, weight, struck = place[kept], start[kept], end[kept], weight[kept], struck[kept]
    keys, row = np.unique(place << 32 | (end // BIN_SECONDS).astype(np.int64), return_inverse=True)
    bins, owner = np.zeros(len(keys), BIN), keys >> 32
    bins["time"] = (keys & 0xFFFFFFFF) * BIN_SECONDS
    bins["failures"] = np.array([each.kind == "failures" for each in trails])[owner]
    bins["chance"] = np.array([each.chance for each in trails])[owner]
    bins["named"], bins["read"] = named[owner], read[owner]
    anyway = np.array([each.usual * each.harmed.sum() / max(each.struck.sum(), 1) for each in trails])
    harmed = harmed[kept] - anyway[place]
    sums = {"requests": 1.0, "struck": struck, "harmed": harmed, "added_ms": np.where(struck, added[kept], 0.0)}
    for column, values in sums.items():
        bins[column] = np.bincount(row, weight * values, len(keys))
    row, bin_time = row[struck], bins["time"][row[struck]]
    moment = ((end[struck] - bin_time) * _MOMENTS / BIN_SECONDS).astype(np.uint32)
    np.bitwise_or.at(bins["moments"], row, 1 << moment)
    bins["first"][row] = BIN_SECONDS
    np.minimum.at(bins["first"], row, start[struck] - bin_time)
    by_service: dict[str, bytes] = {}
    edges = np.searchsorted(owner, np.arange(len(trails) + 1))
    for trail, first, last in zip(trails, edges, edges[1:], strict=False):
        if last > first:
            by_service[trail.service or ""] = by_service.get(trail.service or "", b"") + bins[first:last].tobytes()
    return by_service


def _echoes(trails: Sequence[Trail], place: NDArray[np.intp], named: Mask, start: Floats, struck: Mask) -> Mask:
    """Struck requests that a service which is known to be at fault accounts for."""
    if not named.any():
        return named
    at_fault = {each.service for each in trails if each.named} - {None}
    is_at_fault: Mask = np.array([each.service in at_fault for each in trails])[place]
    return np.isin(start, start[struck & named & is_at_fault]) & struck & ~(named | is_at_fault)


def first_struck(bins: Bins) -> float:
    """When the earliest struck request began."""
    struck = bins[bins["moments"] > 0]
    return float((struck["time"] + struck["first"]).min())


def last_struck(bins: Bins) -> float:
    """When the latest struck request ended."""
    struck = bins[bins["moments"] > 0]
    return float((struck["time"] + np.floor(np.log2(struck["moments"])) * BIN_SECONDS / _MOMENTS).max())


def weigh(bins: Bins) -> tuple[Floats, Floats, Floats]:
    """The log-likelihood ratio of each of `SHARES` against chance, a row each; and the witnesses, all and struck."""
    requests, struck = (bins[column].astype(np.float64) * bins["read"] for column in ("requests", "struck"))
    apart = _apart(bins["moments"], struck)
    requests, struck, shares = requests * apart, struck * apart, SHARES[:, np.newaxis]
    ratios = struck * np.log1p(shares * (1 / bins["chance"] - 1)) + (requests - struck) * np.log1p(-shares)
    return ratios, requests, struck


def together(bins: Bins, ratios: Floats, struck: Floats) -> tuple[NDArray[np.int64], Floats]:
    """The bins' times, ascending, and at each the sum of the ratios over the classes."""
    times, row = np.unique(bins["time"], return_inverse=True)
    moments = np.zeros(len(times), np.uint32)
    np.bitwise_or.at(moments, row, bins["moments"])
    return times, np.array([np.bincount(row, each) for each in ratios]) * _apart(moments, np.bincount(row, struck))


def _apart(moments: NDArray[np.uint32], struck: NDArray[Any]) -> Floats:
    """The share of the struck requests that count."""
    witnesses = np.maximum(np.bitwise_count(moments), 1)
    return np.asarray(witnesses / np.maximum(struck, witnesses))
