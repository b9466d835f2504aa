"""Learns an SLO as a percentile of a class's first baseline, and then holds it."""

import sqlite3
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate

import msgspec
import numpy as np

from delagd.config.classes import RequestClass
from delagd.config.slo import LearnedSlo
from delagd.history.notes import drop_notes, read_notes, write_notes
from delagd.history.rows import root_key
from delagd.model.table import RequestTable, Site

Latencies = Mapping[int, float]
"""How many requests fell into each band of latency."""

_TOPIC = "slos"
_BAND = 1.01
"""Latencies are kept in bands this wide, so that those of many windows fit in a little room."""
_SHORTEST_MS = 0.001
_FEWEST_TO_HOLD = 30
"""An endpoint's first window may have a single request, which must not set its SLO for good."""


class _Learned(msgspec.Struct):
    name: str
    slo_ms: float = 0
    latencies: dict[int, float] | None = {}
    """None once the SLO is held."""


def with_learned_slos(connection: sqlite3.Connection, classes: list[RequestClass]) -> list[RequestClass]:
    learned = _read(connection, classes)
    return [_with_slo(each, learned[each.name].slo_ms) if each.name in learned else each for each in classes]


def still_learning(connection: sqlite3.Connection, classes: Sequence[RequestClass]) -> frozenset[str]:
    return frozenset(name for name, each in _read(connection, classes).items() if each.latencies is not None)


def latencies_in(table: RequestTable) -> Latencies:
    """Of the requests that did not fail."""
    good = table.at(Site(table.root), "failed") == 0
    band = np.ceil(np.log(np.maximum(table.latency[good], _SHORTEST_MS)) / np.log(_BAND)).astype(int)
    bands, places = np.unique(band, return_inverse=True)
    requests = np.bincount(places, None if table.weights is None else table.weights[good])
    return dict(zip(bands.tolist(), requests.tolist(), strict=True))


def with_first_slo(request_class: RequestClass, latencies: Latencies) -> RequestClass:
    """For a class without earlier spans, whose first window is its first baseline."""
    return request_class if request_class.slo else _with_slo(request_class, _percentile(request_class, latencies))


def learn(
    connection: sqlite3.Connection,
    seen: Sequence[tuple[RequestClass, Latencies]],
    *,
    is_baseline: bool,
    is_calm: bool,
) -> None:
    """Any other window holds the SLO. It adds to a baseline that is still too small, but only in calm times."""
    learned, notes = _read(connection, (each for each, _ in seen)), {}
    for request_class, latencies in seen:
        known = learned[request_class.name].latencies
        if known is None or not (known or latencies):
            continue
        if is_baseline or not known or (is_calm and sum(known.values()) < _FEWEST_TO_HOLD):
            known = dict(Counter(known) + Counter(latencies))
        is_held = not is_baseline and sum(known.values()) >= _FEWEST_TO_HOLD
        slo_ms = _percentile(request_class, known)
        notes[_key(request_class)] = _Learned(request_class.name, slo_ms, None if is_held else known)
    write_notes(connection, _TOPIC, notes)


def forget_slos(connection: sqlite3.Connection) -> None:
    """Each goes with the last of its class's history."""
    names = {name for (name,) in connection.execute("SELECT name FROM classes")}
    notes = read_notes(connection, _TOPIC, _Learned)
    drop_notes(connection, _TOPIC, (key for key, each in notes.items() if each.name not in names))


def _read(connection: sqlite3.Connection, classes: Iterable[RequestClass]) -> dict[str, _Learned]:
    learning = [each for each in classes if each.slo_percentile]
    notes = read_notes(connection, _TOPIC, _Learned) if learning else {}
    return {each.name: notes.get(_key(each)) or _Learned(each.name) for each in learning}


def _key(request_class: RequestClass) -> str:
    """Another root or percentile is learned afresh."""
    root = "" if request_class.automatic else root_key(request_class)
    return f"p{request_class.slo_percentile:g} {request_class.name} {root}"


def _with_slo(request_class: RequestClass, slo_ms: float) -> RequestClass:
    return msgspec.structs.replace(request_class, slo=LearnedSlo.of(request_class.slo_percentile or 0, slo_ms))


def _percentile(request_class: RequestClass, latencies: Latencies) -> float:
    """The top of the band in which it lies. Zero without a request."""
    bands = sorted(latencies)
    reached = list(accumulate(latencies[band] for band in bands))
    for band, requests in zip(bands, reached, strict=True):
        if requests >= (request_class.slo_percentile or 0) / 100 * reached[-1]:
            return max(_SHORTEST_MS, round(float(f"{_BAND**band:.4g}"), 3))
    return 0.0
