"""Says where the time of a pattern's requests went."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from delagd.analysis.calltree import CallGraph
from delagd.analysis.samples import Sample, typical
from delagd.model.predicates import AttributePredicate, Predicate
from delagd.model.results import Location
from delagd.model.table import CLIENT_SUFFIX, Floats

_MOST = 5
_LEAST_SHARE = 0.15
"""Of what the first culprit adds."""


@dataclass(frozen=True)
class Blame:
    culprits: tuple[str, ...] = ()
    location: Location = "unknown"
    slow_rpcs: tuple[str, ...] = ()
    """Those in whose own spans the time went, most first. For a network delay the first culprit may be their callee."""
    callee: str | None = None
    """The far end of a network delay, where it is known."""


def blame(graph: CallGraph, predicates: Sequence[Predicate], slow: Sample, usual: Sample) -> Blame:
    """`slow` holds violations that the pattern matches, and `usual` healthy requests."""
    contrast = _Contrast(graph, slow, usual)
    return contrast.on_critical_path() if graph.table.critical_time else contrast.by_times_alone(predicates)


class _Contrast:
    def __init__(self, graph: CallGraph, slow: Sample, usual: Sample) -> None:
        self._graph = graph
        self._table = graph.table
        self._slow = slow
        self._usual = usual

    def _both(self, values: Floats) -> tuple[float, float]:
        return typical(values[self._slow]), typical(values[self._usual])

    def by_times_alone(self, predicates: Sequence[Predicate]) -> Blame:
        """A parent gains what its child gains, but on a longer time: the deepest RPC is the one that grows most."""
        times = {rpc: self._both(values) for rpc, values in self._table.time.items()}
        delay = np.subtract(*self._both(self._table.latency))
        named = {each.rpc for each in predicates if not isinstance(each, AttributePredicate) and each.min is not None}
        suspects = [
            rpc
            for rpc, (slow, usual) in times.items()
            if slow > usual and (rpc in named or (slow - usual >= _LEAST_SHARE * delay and slow >= 1.5 * usual))
        ]
        suspects.sort(key=lambda rpc: (rpc not in named, times[rpc][1] / times[rpc][0], rpc))
        return Blame(tuple(suspects[:_MOST]), "unknown", tuple(suspects[:_MOST]))

    def on_critical_path(self) -> Blame:
        added = {rpc: float(np.subtract(*self._both(values))) for rpc, values in self._table.critical_time.items()}
        most = max(added.values())
        if most <= 0:
            return Blame()
        ranked = sorted((rpc for rpc in added if added[rpc] >= _LEAST_SHARE * most), key=lambda rpc: (-added[rpc], rpc))
        first, slow_rpcs = ranked[0], tuple(ranked[:_MOST])
        if first == self._table.root:
            return Blame(slow_rpcs, "root", slow_rpcs)
        if self._is_called_more(first):
            culprits = _leading([self._first_repeated(first)], ranked)
            return Blame(culprits, "calls", culprits)
        if not (first.endswith(CLIENT_SUFFIX) or self._graph.remote_callees(first)):
            return Blame(slow_rpcs, "callee", slow_rpcs)
        return self._network(ranked, added)

    def _is_called_more(self, rpc: str) -> bool:
        """More calls, each about as long as ever, make up most of what it adds."""
        calls, own = self._table.column(rpc, "calls"), self._table.column(rpc, "self_time")
        (slow_calls, usual_calls), (slow_time, usual_time) = self._both(calls), self._both(own)
        called = self._usual[calls[self._usual] > 0]
        if slow_calls < usual_calls + 0.5 or not len(called):
            return slow_calls >= 2 and not len(called)
        return (slow_calls - usual_calls) * typical(own[called] / calls[called]) >= (slow_time - usual_time) / 2

    def _first_repeated(self, rpc: str) -> str:
        """All that lies beneath a repeated call is repeated too. A client span gives way to what it calls."""

        def growth(name: str) -> float:
            slow, usual = self._both(self._table.column(name, "calls"))
            return 1 - usual / slow if slow >= usual + 0.5 else 0.0

        path = [rpc]
        while callers := [
            each for each in self._graph.callers(path[-1]) if each not in path and growth(each) >= 0.75 * growth(rpc)
        ]:
            path.append(callers[0])
        callees = [
            each for each in self._graph.remote_callees(path[-1]) if growth(each) and each in self._graph.awaited
        ]
        return max(callees, key=growth, default=path[-1])

    def _network(self, ranked: list[str], added: dict[str, float]) -> Blame:
        """The client span comes first if it says where the call went. `HTTP GET` does not, so its callee then does."""
        graph, client = self._graph, ranked[0]
        slow_rpcs, callees = tuple(ranked[:_MOST]), self._likely_callees(client)
        if not callees:
            return Blame(slow_rpcs, "network", slow_rpcs)
        # A service with a bad link delays the calls that it makes as well as those that it serves.
        by_service: dict[str, float] = defaultdict(float)
        for rpc in added:
            if added[rpc] >= _LEAST_SHARE * added[client] / 3 and graph.remote_callees(rpc):
                for service in {graph.service(each) for each in (rpc, *self._likely_callees(rpc))}:
                    by_service[service] += added[rpc]
        callee = max(callees, key=lambda each: by_service[graph.service(each)])
        ends = {graph.service(each) for each in graph.remote_callees(client)}
        is_telling = len(ends) == 1 and (
            client.endswith(CLIENT_SUFFIX) or graph.service(callee).lower() in client.lower()
        )
        caller_is_at_fault = by_service[graph.service(client)] > by_service[graph.service(callee)]
        lead = [client, callee] if is_telling or caller_is_at_fault else [callee, client]
        return Blame(
            _leading(lead, ranked), "network", slow_rpcs, callee if len(callees) == 1 or lead[0] == callee else None
        )

    def _likely_callees(self, client: str) -> list[str]:
        """Those that nearly all of the slow requests call; first those that usual requests call least."""
        shares = {}
        for callee in self._graph.remote_callees(client):
            called = self._table.column(callee, "calls") > 0
            if callee in self._graph.awaited:
                shares[callee] = (float(called[self._slow].mean()), float(called[self._usual].sum()))
        most = max((share for share, _ in shares.values()), default=0.0)
        return sorted((each for each in shares if shares[each][0] >= 0.9 * most > 0), key=lambda each: shares[each][1])


def _leading(first: Sequence[str], others: Sequence[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*first, *others]))[:_MOST]
