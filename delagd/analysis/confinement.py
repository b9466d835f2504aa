"""Notices that a cause is confined to one version, pod or other tag value."""

from collections.abc import Sequence
from math import log

import numpy as np

from delagd.analysis.callgraph import CallGraph
from delagd.analysis.culprits import Blame
from delagd.model.predicates import AttributePredicate, Predicate, matching_rows
from delagd.model.table import Attribute, Mask

_NEARLY_ALL = 0.95
_MOST_ELSEWHERE = 0.75
"""A value that more of the comparable requests carry says too little."""
_FEWEST_COMPARABLE = 10
_FALSE_ALARM_RATE = 0.001
_MOST_TAGS = 2


def confine(graph: CallGraph, predicates: Sequence[Predicate], blame: Blame) -> list[Predicate]:
    """Adds the rarest value that the pattern's requests share, against other requests that make the same call."""
    table, kept = graph.table, list(predicates)
    comparable = np.ones(len(table), dtype=bool)
    if blame.culprits and blame.culprits[0] != table.root:
        comparable = table.column(blame.culprits[0], "calls") > 0
    services = {graph.service(rpc) for rpc in (*blame.culprits[:1], blame.callee) if rpc}
    while len(tags := [each for each in kept if isinstance(each, AttributePredicate)]) < _MOST_TAGS:
        rows = matching_rows(kept, table)
        shared = _shared_values(graph, rows, comparable & ~rows & matching_rows(tags, table))
        if not shared:
            break
        # Pod and host often go together; then the culprit's own service, and the order of names, decide.
        rarest = min(shared, key=lambda each: (round(log(shared[each]), 1), each.service not in services, each))
        kept.append(AttributePredicate(*rarest))
    return kept


def _shared_values(graph: CallGraph, rows: Mask, others: Mask) -> dict[Attribute, float]:
    """The values that nearly all the rows carry, with the share of the other requests to that service that do."""
    table, matched = graph.table, int(rows.sum())
    found: dict[Attribute, float] = {}
    reaching: dict[str, int] = {}
    for attribute, carriers in table.attributes.items():
        if len(carriers) < _NEARLY_ALL * matched or (inside := int(rows[carriers].sum())) < _NEARLY_ALL * matched:
            continue
        if attribute.service not in reaching:
            reaching[attribute.service] = int((others & _reach(graph, attribute.service)).sum())
        if reaching[attribute.service] >= _FEWEST_COMPARABLE:
            share = (int(others[carriers].sum()) + 1) / (reaching[attribute.service] + 2)
            chance = inside * log(share) + (matched - inside) * log(max(matched, 1)) + log(len(table.attributes))
            if share <= _MOST_ELSEWHERE and chance < log(_FALSE_ALARM_RATE):
                found[attribute] = share
    return found


def _reach(graph: CallGraph, service: str) -> Mask:
    table = graph.table
    rows = np.full(len(table), graph.service(table.root) == service)
    for rpc in table.calls:
        if graph.service(rpc) == service:
            rows |= table.column(rpc, "calls") > 0
    return rows
