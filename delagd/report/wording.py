"""The sentences that the text report and the page share."""

from collections.abc import Mapping, Sequence

from delagd.model.predicates import AttributePredicate, RangePredicate
from delagd.model.results import Comparison, Location, Pattern, Result, Verdict
from delagd.report.account import Account
from delagd.report.figures import amount, counted, milliseconds, percent, score, slo
from delagd.traces.account import DROPPED, REPAIRED

_NO_REQUESTS = "There are no requests to analyse."
_HEADLINES: dict[Location, str] = {
    "callee": "Slow inside {}",
    "network": "Slow on the way to {}",
    "root": "Slow in {} itself",
    "calls": "Too many calls to {}",
    "unknown": "Time goes to {}",
}
_FINDINGS: dict[Verdict, str] = {
    "no_pattern": "no pattern",
    "no_requests": "no requests",
    "no_violations": "no violations",
    "only_violations": "nothing but violations",
}


def headline(pattern: Pattern) -> str:
    """A few words on where the time went, to know a pattern by."""
    if pattern.explanation is None or not pattern.culprits:
        return pattern.description
    where = _HEADLINES[pattern.explanation.location].format(pattern.culprits[0])
    tags = [
        f"{each.key} = {each.value}" if pattern.culprits[0].startswith(f"{each.service}:") else each.describe()
        for each in pattern.predicates
        if isinstance(each, AttributePredicate)
    ]
    return f"{where}, where {' and '.join(tags)}" if tags else where


def finding(result: Result) -> str:
    """The verdict, short enough for a table."""
    if result.verdict != "patterns":
        return _FINDINGS[result.verdict]
    first, *others = result.patterns
    return f"{headline(first)}, and {len(others)} more" if others else headline(first)


def overall(results: Sequence[Result]) -> str:
    """The answer for several roots."""
    if not results:
        return _NO_REQUESTS
    requests, violations = sum(each.requests for each in results), sum(each.violations for each in results)
    explained = sum(each.verdict == "patterns" for each in results)
    return (
        f"{counted(len(results), 'root')}: {violations:,} of {counted(requests, 'request')} missed the SLO. "
        f"{f'Patterns found in {explained}' if explained else 'No pattern found'}."
    )


def violating(result: Result) -> float:
    return result.violations / result.requests if result.requests else 0


def verdict(result: Result) -> str:
    """The answer for one class."""
    limit = f"the SLO of {slo(result.slo_ms)}"
    if result.verdict == "no_requests":
        return _NO_REQUESTS
    requests = counted(result.requests, "request")
    if result.verdict == "no_violations":
        return f"No violations: {requests}, all within {limit}."
    if result.verdict == "only_violations":
        return (
            f"Nothing but violations: {requests}, all over {limit}. "
            "With no healthy request to compare, no pattern can be found; try a higher SLO."
        )
    share = percent(violating(result))
    missed = f"{result.violations:,} of {requests} ({share}) missed {limit}."
    patterns = sum(pattern.violations > 0 for pattern in result.patterns)
    if not patterns:
        return f"{missed} No pattern explains them: no call or tag clearly sets them apart from healthy requests."
    explain = "1 pattern explains" if patterns == 1 else f"{patterns} patterns explain"
    if not result.unexplained:
        return f"{missed} {explain} all of them."
    return (
        f"{missed} {explain} {percent(1 - result.unexplained)} of them; {percent(result.unexplained)} are unexplained."
    )


def scores(scored: Pattern | Result) -> str:
    return f"precision {score(scored.precision)}, recall {score(scored.recall)}, F1 {score(scored.f1)}"


def subject(comparison: Comparison) -> str:
    return f"{comparison.rpc} {comparison.measure.replace('_', ' ')}"


def contrast(comparison: Comparison) -> str:
    matched = amount(comparison.matched_median, comparison.measure)
    if comparison.healthy_median is None:
        return f"{matched}; no healthy request to compare"
    return f"{matched}, against {amount(comparison.healthy_median, comparison.measure)} in healthy requests"


def bounds(predicate: RangePredicate) -> str:
    """A predicate in words, without its RPC."""
    return predicate.describe().removeprefix(f"{predicate.rpc} ")


def added(latency_ms: float) -> str:
    return milliseconds(latency_ms) if latency_ms < 0 else f"+{milliseconds(latency_ms)}"


def reading(account: Account) -> list[str]:
    """What was read and what was left out. A clean table has nothing to say."""
    changes = mended(account.dropped, account.repaired)
    read = f"Read {counted(account.spans, 'span')}{'' if changes else '; none was dropped or repaired'}."
    return [*([read] if account.spans else []), *changes, *account.warnings]


def mended(dropped: Mapping[str, int], repaired: Mapping[str, int]) -> list[str]:
    """A line for each reason, by its name in the metrics and in words. History may hold one that is no longer used."""
    return [
        f"{action} {reason}: {count:,}" + (f" ({meanings[reason]})" if reason in meanings else "")
        for action, counts, meanings in (("Dropped", dropped, DROPPED), ("Repaired", repaired, REPAIRED))
        for reason, count in counts.items()
    ]
