"""A pattern in one plain sentence."""

from collections.abc import Sequence

from delagd.analysis.culprits import Blame
from delagd.model.predicates import AttributePredicate, Predicate
from delagd.model.results import Comparison


def summary(predicates: Sequence[Predicate], blame: Blame, culprit: Comparison | None, added_ms: float) -> str:
    tags = [
        f"{each.service} has {each.key} = {each.value}" for each in predicates if isinstance(each, AttributePredicate)
    ]
    where = f"Where {' and '.join(tags)}, " if tags else ""
    if culprit is None:
        opening = f"{where}these" if where else "These"
        return f"{opening} requests take {_amount(added_ms)} ms longer, and no one call holds that time."
    return f"{where}{_finding(blame, culprit)}; these requests take {_amount(added_ms)} ms longer than others."


def _finding(blame: Blame, culprit: Comparison) -> str:
    rpc, slow, usual = culprit.rpc, _amount(culprit.matched_median), culprit.healthy_median
    if blame.location == "calls":
        instead = f" instead of {_amount(usual)}" if usual else ", and in most healthy requests not at all"
        return f"{rpc} is called {'once' if slow == '1' else f'{slow} times'}{instead}"
    amounts = f"{slow} ms" + (f" instead of {_amount(usual)} ms" if usual else "")
    match blame.location:
        case "root":
            return f"{rpc} spends {amounts} in its own code, outside any call"
        case "callee":
            return f"{rpc} spends {amounts} on its own work"
        case "network" if blame.callee:
            return f"{rpc} spends {amounts} on the way to and from {blame.callee}"
        case "network":
            return f"{rpc} waits {amounts}, on the network or in a callee that is not traced"
    return f"{rpc} takes {amounts}"


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 9.95 else f"{round(value, 3):.2g}"
