"""Chooses which of the listed requests to fetch, and what each of them then stands for."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace

from delagd.config.sample import SampleSettings
from delagd.sources.requests import Request

Key = TypeVar("Key", bound=Hashable)


class _Stratum(NamedTuple):
    owner: str
    slow: bool
    failed: bool
    place: str


def choose(listed: Mapping[str, Sequence[Request]], slos: Mapping[str, float], budget: SampleSettings) -> list[Request]:
    """The same requests whatever their order. In each class the slow, the failed and the others keep their number.

    Places are shared evenly at each step, and what one leaves goes to the rest: within a class, then between the
    window's good requests and its bad ones, then among the classes. So whatever is rare is kept whole.
    """
    strata: defaultdict[_Stratum, list[Request]] = defaultdict(list)
    wanted: dict[_Stratum, int] = {}
    for owner, requests in listed.items():
        own: defaultdict[_Stratum, list[Request]] = defaultdict(list)
        for each in requests:
            own[_Stratum(owner, 0 < slos[owner] < each.latency_ms, each.failed, each.place)].append(each)
        strata |= own
        wanted |= share(budget.per_class, {stratum: len(members) for stratum, members in own.items()})
    halves = {
        bad: {each: n for each, n in wanted.items() if (each.slow or each.failed) == bad} for bad in (False, True)
    }
    totals = share(budget.per_window, {bad: sum(half.values()) for bad, half in halves.items()})
    return [
        request
        for bad, half in halves.items()
        for stratum, places in share(totals[bad], half).items()
        for request in thin(strata[stratum], max(1, places))
    ]


def share(places: int, wanted: Mapping[Key, int]) -> dict[Key, int]:
    """Equal parts, but no more than each wants."""
    shares: dict[Key, int] = {}
    for key in sorted(wanted, key=lambda key: (wanted[key], key)):
        shares[key] = min(wanted[key], places // (len(wanted) - len(shares)))
        places -= shares[key]
    return shares


def thin(requests: Sequence[Request], places: int) -> Sequence[Request]:
    """Takes even steps through the weights in order of latency, so that each band of latency keeps its share."""
    if len(requests) <= places:
        return requests
    requests = sorted(requests, key=lambda each: (each.latency_ms, each.trace_id, each.span_id))
    stored, traced = np.array([(each.weight, each.tracer_weight) for each in requests]).T
    steps = (np.arange(places) + 0.5) * stored.sum() / places
    taken, times = np.unique(np.searchsorted(np.cumsum(stored), steps), return_counts=True)
    weights = times * (stored @ traced) / (times @ traced[taken])
    return [replace(requests[at], weight=weight) for at, weight in zip(taken.tolist(), weights.tolist(), strict=True)]
