"""Says where the time of a pattern's requests went."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from delagd.analysis.callgraph import CallGraph
from delagd.analysis.samples import Sample, typical
from delagd.model.predicates import AttributePredicate, Predicate
from delagd.model.results import Location
from delagd.model.table import CLIENT_SUFFIX, Floats

_MOST = 4
_CLEARLY = 1.3
_REPEATED, _MANY_CALLS = 3, 5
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

    def _added(self, values: Floats) -> float:
        slow, usual = self._both(values)
        return slow - usual

    def by_times_alone(self, predicates: Sequence[Predicate]) -> Blame:
        """A parent gains what its child gains, but on a longer time: the deepest RPC is the one that grows most."""
        times = {rpc: self._both(values) for rpc, values in self._table.time.items()}
        delay = self._added(self._table.latency)
        named = {each.rpc for each in predicates if not isinstance(each, AttributePredicate) and each.min is not None}
        bounded = {each.rpc for each in predicates if not isinstance(each, AttributePredicate)} - named
        suspects = [
            rpc
            for rpc, (slow, usual) in times.items()
            if slow > usual
            and rpc not in bounded
            and (rpc in named or (slow - usual >= _LEAST_SHARE * delay and slow >= 1.5 * usual))
        ]
        suspects.sort(key=lambda rpc: (rpc not in named, times[rpc][1] / times[rpc][0], rpc))
        return Blame(tuple(suspects[:_MOST]), "unknown", tuple(suspects[:_MOST]))

    def on_critical_path(self) -> Blame:
        added = {rpc: self._added(values) for rpc, values in self._table.critical_time.items()}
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
            return slow_calls >= _MANY_CALLS and not len(called)
        return (slow_calls - usual_calls) * typical(own[called] / calls[called]) >= (slow_time - usual_time) / 2

    def _first_repeated(self, rpc: str) -> str:
        """All that lies beneath a repeated call is repeated too. A client span gives way to what it calls."""

        def growth(name: str) -> float:
            slow, usual = self._both(self._table.column(name, "calls"))
            return 1 - usual / slow if slow >= usual + 0.5 else 0.0

        def is_repeated(name: str) -> bool:
            """A call or two that healthy requests seldom make only tell that these requests are of another kind."""
            slow, usual = self._both(self._table.column(name, "calls"))
            return growth(name) >= 0.75 * growth(rpc) and (slow >= _REPEATED or usual >= 0.75)

        path = [rpc]
        while callers := [each for each in self._graph.callers(path[-1]) if each not in path and is_repeated(each)]:
            path.append(callers[0])
        callees = [
            each for each in self._graph.remote_callees(path[-1]) if growth(each) and each in self._graph.critical
        ]
        return max(callees, key=self._added_with_transit, default=path[-1])

    def _added_with_transit(self, rpc: str) -> float:
        transit = self._table.transit_time.get(rpc)
        return self._added(self._table.column(rpc, "time") + (0.0 if transit is None else transit))

    def _network(self, ranked: list[str], added: dict[str, float]) -> Blame:
        """The client span comes first if it says where the call went. `HTTP GET` does not, so its callee then does."""
        graph, client = self._graph, ranked[0]
        slow_rpcs, callees = tuple(ranked[:_MOST]), graph.remote_callees(client)
        transit = {rpc: self._added(values) for rpc, values in self._table.transit_time.items()}
        callee = max(callees, key=lambda each: transit.get(each, 0.0), default=None)
        if callee is None or transit.get(callee, 0.0) < added[client] / 4:
            return Blame(slow_rpcs, "network", slow_rpcs)

        def on_links(service: str) -> float:
            """A service with a bad link delays the calls that it makes as well as those that it serves."""
            made = (added[rpc] for rpc in added if graph.service(rpc) == service and graph.remote_callees(rpc))
            return sum(made) + sum(delay for rpc, delay in transit.items() if graph.service(rpc) == service)

        is_telling = client.endswith(CLIENT_SUFFIX) and len({graph.service(each) for each in callees}) == 1
        caller = graph.service(client)
        is_spread = on_links(caller) > _CLEARLY * on_links(graph.service(callee))
        caller_is_at_fault = is_spread and self._delays_most_links(caller, callee, transit)
        lead = [client, callee] if is_telling or caller_is_at_fault else [callee, client]
        return Blame(_leading(lead, ranked), "network", slow_rpcs, callee)

    def _delays_most_links(self, service: str, callee: str, transit: dict[str, float]) -> bool:
        """Of the services that it talks to in these requests. Two slow links among many are two slow peers."""
        graph, by_peer = self._graph, defaultdict[str, list[float]](list)

        def a_call(rpc: str) -> float | None:
            calls = self._both(self._table.column(rpc, "calls"))[0]
            return transit[rpc] / calls if calls >= 0.25 else None

        for rpc in transit:
            ends = {graph.service(each) for each in (rpc, *graph.callers(rpc))}
            if service in ends and (delay := a_call(rpc)) is not None:
                by_peer[graph.service(rpc)].append(delay)
        slow = sum(max(delays) >= (a_call(callee) or 0.0) / 4 for delays in by_peer.values())
        return 2 * slow > len(by_peer)


def _leading(first: Sequence[str], others: Sequence[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*first, *others]))[:_MOST]
