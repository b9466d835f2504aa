"""The call graph laid out as a tree, with each call's figures."""

import heapq
from collections.abc import Iterator, Mapping, Sequence

from delagd.causes.graph import CallGraph
from delagd.causes.reference import InRows, Reference
from delagd.causes.samples import SampledRows
from delagd.model.results import CallNode
from delagd.model.table import Floats

_MOST_LINES = 60


def call_tree(
    graph: CallGraph, rows: SampledRows, usual: Reference | None = None, culprits: Sequence[str] = ()
) -> tuple[CallNode, ...]:
    """Of a large tree: the culprits and the RPCs that take the most time, with those that lead to them."""
    table = graph.table
    if not table.edges or not len(rows):
        return ()
    weights = {rpc: weight for rpc, values in table.time.items() if (weight := _total(values[rows])) > 0}
    lines = []
    for rpc, depth in _walk(graph, weights | dict.fromkeys(culprits, float("inf"))):
        calls, time_ms = InRows(graph, rows).line(rpc)
        before = (None, None) if usual is None else usual.line(rpc)
        lines.append(CallNode(rpc, depth, calls or 0.0, time_ms or 0.0, rpc in graph.critical or not depth, *before))
    return tuple(lines)


def _total(values: Floats) -> float:
    return float(values[values > 0].sum())


def _walk(graph: CallGraph, weights: Mapping[str, float]) -> Iterator[tuple[str, int]]:
    parents = _parents(graph)
    shown: set[str] = set()
    for rpc in sorted(parents.keys() & weights.keys(), key=lambda rpc: (-weights[rpc], rpc)):
        if len(shown) >= _MOST_LINES:
            break
        while rpc in parents and rpc not in shown:
            shown.add(rpc)
            rpc = parents[rpc]
    stack = [(graph.table.root, 0)]
    while stack:
        rpc, depth = stack.pop()
        yield rpc, depth
        children = [each for each in graph.callees(rpc) if each in shown and parents[each] == rpc]
        stack += [(child, depth + 1) for child in sorted(children, key=lambda each: (weights.get(each, 0.0), each))]


def _parents(graph: CallGraph) -> dict[str, str]:
    """Each RPC's most frequent caller, of those that lead to the root: calls may go round in circles."""
    parents: dict[str, str] = {}
    root, edges = graph.table.root, graph.table.edges
    frontier = sorted((-edges[root, callee], callee, root) for callee in graph.callees(root))
    while frontier:
        _, rpc, caller = heapq.heappop(frontier)
        if rpc not in parents and rpc != root:
            parents[rpc] = caller
            for callee in graph.callees(rpc):
                heapq.heappush(frontier, (-edges[rpc, callee], callee, rpc))
    return parents
