"""Runs requests through a described system, all requests at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from delagd.model.table import CLIENT_SUFFIX, Floats, Mask
from delagd.simulation.system import PODS, Call, Fault, version_of

Integers = NDArray[np.int64]

_SOME_MORNING = datetime(2026, 3, 7, 9, tzinfo=UTC)


@dataclass
class SpanGroup:
    """One place in the call tree, with a span for each request that reached it. Times are in microseconds."""

    service: str
    operation: str
    kind: str
    parent: int | None
    """Index of the parent's group."""
    awaited: bool
    rows: Integers
    start: Integers
    end: Integers

    @property
    def rpc(self) -> str:
        return f"{self.service}:{self.operation}{CLIENT_SUFFIX if self.kind in ('client', 'producer') else ''}"


@dataclass(frozen=True)
class Traffic:
    groups: list[SpanGroup]
    """The root's comes first."""
    pods: dict[str, Integers]
    """By service, the pod that served each request."""
    trace_numbers: NDArray[np.uint64]
    struck: list[Mask]
    """Labels: by fault, the requests that it slowed. They are in no span."""
    causes: Integers
    """Labels: 0 for a healthy request, else the place, from 1, of the last harmful fault that struck it."""

    @cached_property
    def latency(self) -> Floats:
        return (self.groups[0].end - self.groups[0].start) / 1000

    @cached_property
    def times(self) -> dict[str, Floats]:
        """Cumulative milliseconds by RPC, without the detour through spans."""
        totals: dict[str, Floats] = {}
        for group in self.groups[1:]:
            totals.setdefault(group.rpc, np.zeros(len(self.causes)))[group.rows] += group.end - group.start
        return {rpc: microseconds / 1000 for rpc, microseconds in totals.items()}


def simulate(
    system: Call,
    requests: int,
    *,
    faults: Sequence[Fault] = (),
    seed: int = 0,
    start: datetime = _SOME_MORNING,
    length: timedelta = timedelta(hours=1),
) -> Traffic:
    """Requests start evenly at random in `[start, start + length)`. Another start gives other requests and ids."""
    first = round(start.timestamp() * 1e6)
    random = np.random.default_rng([seed, first])
    run = _Run(random, requests, faults)
    starts = first + np.sort(random.integers(length // timedelta(microseconds=1), size=requests))
    run.serve(system, "server", np.arange(requests), starts, None)
    causes = np.zeros(requests, dtype=np.int64)
    for place, (fault, rows) in enumerate(zip(faults, run.struck, strict=True), 1):
        if not fault.harmless:
            causes[rows] = place
    pods = {group.service: run.pods_of(group.service) for group in run.groups}
    return Traffic(run.groups, pods, random.integers(1, 2**64, (requests, 2), dtype=np.uint64), run.struck, causes)


class _Run:
    def __init__(self, random: np.random.Generator, requests: int, faults: Sequence[Fault]) -> None:
        self._random = random
        self._requests = requests
        self._faults = faults
        self._pods: dict[str, Integers] = {}
        self._chosen = self._choose_victims()
        self.groups: list[SpanGroup] = []
        # A chosen request that never makes the slowed call is not struck.
        self.struck = [np.zeros(requests, dtype=bool) for _ in faults]

    def pods_of(self, service: str) -> Integers:
        if service not in self._pods:
            self._pods[service] = self._random.integers(PODS, size=self._requests)
        return self._pods[service]

    def _choose_victims(self) -> list[Mask]:
        lots, taken, victims = self._random.random(self._requests), 0.0, []
        for fault in self._faults:
            if fault.pod is None and fault.version is None and not fault.independent:
                victims.append((lots >= taken) & (lots < taken + fault.share))
                taken += fault.share
            else:
                pods = [p for p in range(PODS) if fault.pod in (None, p) and fault.version in (None, version_of(p))]
                service = next(iter(fault.effects)).partition(":")[0]
                eligible = np.isin(self.pods_of(service), pods)
                victims.append(eligible & (self._random.random(self._requests) < fault.share))
        return victims

    def _around(self, median: float, spread: float, rows: Integers) -> Floats:
        return median * self._random.lognormal(0, spread, len(rows))

    def _effect(self, call: Call, kind: str, rows: Integers) -> Floats:
        total = np.zeros(len(rows))
        for fault, chosen, struck in zip(self._faults, self._chosen, self.struck, strict=True):
            if fault.kind == kind and call.rpc in fault.effects:
                total += chosen[rows] * self._around(fault.effects[call.rpc], fault.spread, rows)
                struck[rows] |= chosen[rows]
        return total

    def serve(self, call: Call, kind: str, rows: Integers, start: Integers, parent: int | None) -> Integers:
        """Adds the call's own span and those beneath it, and returns when it ends."""
        index = len(self.groups)
        self.groups.append(SpanGroup(call.service, call.operation, kind, parent, call.awaited, rows, start, start))
        work = _microseconds(self._around(call.work_ms, call.spread, rows) + self._effect(call, "callee", rows))
        now = start + work // 2
        for step in call.steps:
            callees = step if isinstance(step, tuple) else (step,)
            now = np.max([self._repeat(callee, rows, now, index) for callee in callees], axis=0)
        self.groups[index].end = now + work - work // 2
        return self.groups[index].end

    def _repeat(self, call: Call, rows: Integers, start: Integers, caller: int) -> Integers:
        made = self._random.random(len(rows)) < call.probability
        counts = np.zeros(len(rows))
        counts[made] = call.repeat + np.rint(self._effect(call, "calls", rows[made]))
        now = start.copy()
        for turn in range(int(counts.max(initial=0))):
            again = counts > turn
            now[again] = self._invoke(call, rows[again], now[again], caller)
        return now

    def _invoke(self, call: Call, rows: Integers, start: Integers, caller: int) -> Integers:
        """Returns when the caller can go on."""
        service = self.groups[caller].service
        if call.service == service:
            end = self.serve(call, "internal", rows, start, caller)
            return end if call.awaited else start
        wire = _microseconds(self._around(call.network_ms, 0.3, rows) + self._effect(call, "network", rows))
        index, kind = len(self.groups), "client" if call.awaited else "producer"
        client = SpanGroup(service, f"{call.service}.{call.operation}", kind, caller, True, rows, start, start + wire)
        self.groups.append(client)
        if call.awaited:
            client.end = self.serve(call, "server", rows, start + wire // 2, index) + wire - wire // 2
        else:
            self.serve(call, "consumer", rows, client.end + 100, index)
        return client.end


def _microseconds(milliseconds: Floats) -> Integers:
    return np.maximum(np.rint(milliseconds * 1000), 2).astype(np.int64)
