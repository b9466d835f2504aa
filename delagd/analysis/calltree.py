"""Who calls whom in a class's requests."""

import heapq
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from delagd.analysis.samples import median, sample
from delagd.model.results import CallNode
from delagd.model.table import CLIENT_SUFFIX, RequestTable

_MOST_LINES = 200


class CallGraph:
    def __init__(self, table: RequestTable) -> None:
        self.table = table
        self._callers: dict[str, list[str]] = defaultdict(list)
        self._callees: dict[str, list[str]] = defaultdict(list)
        for caller, callee in sorted(table.edges, key=lambda edge: (-table.edges[edge], edge)):
            if caller != callee:
                self._callers[callee].append(caller)
                self._callees[caller].append(callee)

    def callers(self, rpc: str) -> list[str]:
        """The most frequent first."""
        return self._callers.get(rpc, [])

    def callees(self, rpc: str) -> list[str]:
        """The most frequent first."""
        return self._callees.get(rpc, [])

    def service(self, rpc: str) -> str:
        return self.table.services.get(rpc) or rpc.partition(":")[0]

    def remote_callees(self, rpc: str) -> list[str]:
        """What a client span calls; nothing for any other span.

        Some tracers record no kind. A span is then a client if its own service starts it and it only calls others.
        """
        callees, service = self.callees(rpc), self.service(rpc)
        if rpc.endswith(CLIENT_SUFFIX):
            return callees
        is_inner = any(self.service(caller) == service for caller in self.callers(rpc)[:1])
        is_remote = all(self.service(callee) != service for callee in callees)
        return callees if is_inner and is_remote and not self._has_kinds else []

    @cached_property
    def _has_kinds(self) -> bool:
        return any(rpc.endswith(CLIENT_SUFFIX) for rpc in self.table.time)

    @cached_property
    def awaited(self) -> set[str]:
        """The RPCs that some request's latency waited for, themselves or through what they called."""
        if not self.table.critical_time:
            return set(self.table.time)
        found = {rpc for rpc, values in self.table.critical_time.items() if not (values <= 0).all()}
        waiting = list(found)
        while waiting:
            callers = set(self.callers(waiting.pop())[:1]) - found
            found |= callers
            waiting += callers
        return found

    def lines(self) -> tuple[CallNode, ...]:
        """Of a very large tree, the RPCs that take the most time, with those that lead to them."""
        table = self.table
        if not table.edges:
            return ()
        rows = sample(table, np.ones(len(table), dtype=bool))
        figures = {table.root: (1.0, median(table.latency[rows]) or 0.0)}
        for rpc, values in table.time.items():
            calls = table.column(rpc, "calls")
            called = rows[calls[rows] > 0]
            times = values[called] if len(called) else values[calls > 0]
            figures[rpc] = (float(np.average(calls, weights=table.weights)), median(times) or 0.0)
        places = list(self._walk({rpc: calls * time for rpc, (calls, time) in figures.items()}))
        return tuple(
            CallNode(rpc, depth, float(f"{figures[rpc][0]:.3g}"), figures[rpc][1], rpc in self.awaited or not depth)
            for rpc, depth in places
        )

    def _walk(self, weights: dict[str, float]) -> Iterator[tuple[str, int]]:
        parents = self._parents()
        shown: set[str] = set()
        for rpc in sorted(parents.keys() & weights.keys(), key=lambda rpc: (-weights[rpc], rpc)):
            while len(shown) < 2 * _MOST_LINES and rpc in parents and rpc not in shown:
                shown.add(rpc)
                rpc = parents[rpc]
            if len(shown) >= _MOST_LINES:
                break
        stack = [(self.table.root, 0)]
        while stack:
            rpc, depth = stack.pop()
            yield rpc, depth
            children = [
                each for each in self.callees(rpc) if each in shown and each in weights and parents[each] == rpc
            ]
            stack += [(child, depth + 1) for child in sorted(children, key=lambda each: (weights[each], each))]

    def _parents(self) -> dict[str, str]:
        """Each RPC's most frequent caller, of those that lead to the root: calls may go round in circles."""
        parents: dict[str, str] = {}
        root, edges = self.table.root, self.table.edges
        frontier = [(-edges[root, callee], callee, root) for callee in self.callees(root)]
        heapq.heapify(frontier)
        while frontier:
            _, rpc, caller = heapq.heappop(frontier)
            if rpc not in parents and rpc != root:
                parents[rpc] = caller
                for callee in self.callees(rpc):
                    heapq.heappush(frontier, (-edges[rpc, callee], callee, rpc))
        return parents
