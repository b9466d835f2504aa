"""The sentences that the text report and the page share."""

from collections.abc import Mapping, Sequence

from delagd.model.predicates import AttributePredicate, RangePredicate
from delagd.model.results import CallNode, Comparison, Location, Pattern, Result, Verdict
from delagd.report.figures import amount, counted, milliseconds, percent, rounded, score, slo
from delagd.report.input_summary import Account
from delagd.traces.reasons import DROPPED, REPAIRED

_NO_REQUESTS = "There are no requests to analyse."
_HEADLINES: dict[Location, str] = {
    "callee": "Slow inside {}",
    "network": "Slow waiting for {}",
    "root": "Slow in {} itself",
    "calls": "Too many calls to {}",
    "unknown": "Time goes to {}",
}
_ROLES: dict[Location, str] = {
    "callee": "culprit: slow in its own work",
    "network": "culprit: waits for an answer",
    "root": "culprit: slow in its own work",
    "calls": "culprit: called too often",
    "unknown": "culprit",
}
_FEW_VIOLATIONS = 10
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
    if link := _slow_link(pattern):
        where = f"Slow between {link[0].partition(':')[0]} and {link[1]}"
    tags = [
        f"{each.key} = {each.value}" if pattern.culprits[0].startswith(f"{each.service}:") else each.describe()
        for each in pattern.predicates
        if isinstance(each, AttributePredicate)
    ]
    return f"{where}, where {' and '.join(tags)}" if tags else where


def _slow_link(pattern: Pattern) -> tuple[str, str] | None:
    """The calling and the called RPC of a network delay. They are the first two culprits, in either order."""
    callee = pattern.explanation.callee if pattern.explanation else None
    caller = next((rpc for rpc in pattern.culprits if rpc != callee), None)
    return (caller, callee) if caller and callee else None


def role(pattern: Pattern, culprit: str) -> str:
    """What one of the culprits has to do with the pattern."""
    first, link = culprit == pattern.culprits[0], _slow_link(pattern)
    if link and culprit in link:
        end = "the slow link starts here" if culprit == link[0] else "the slow link ends here"
        return f"culprit: {end}" if first else end
    if first:
        return _ROLES[pattern.explanation.location if pattern.explanation else "unknown"]
    return f"suspect {pattern.culprits.index(culprit) + 1}"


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


def verdict(result: Result) -> list[str]:
    """The answer for one class, a sentence or two."""
    limit, requests = f"the SLO of {slo(result.slo_ms)}", counted(result.requests, "request")
    if result.verdict == "no_requests":
        return [_NO_REQUESTS]
    if result.verdict == "no_violations":
        return [f"No violations: {requests}, all within {limit}."]
    if result.verdict == "only_violations":
        return [
            f"Nothing but violations: {requests}, all over {limit}.",
            "With no healthy request to compare, no pattern can be found; try a higher SLO.",
        ]
    return [f"{result.violations:,} of {requests} ({percent(violating(result))}) missed {limit}.", _explained(result)]


def _explained(result: Result) -> str:
    patterns = sum(pattern.violations > 0 for pattern in result.patterns)
    if not patterns and result.violations < _FEW_VIOLATIONS:
        return "No pattern stands out from so few violations; more requests may show one."
    if not patterns:
        return "No pattern explains them: no call or tag clearly sets them apart from healthy requests."
    explain = "1 pattern explains" if patterns == 1 else f"{patterns} patterns explain"
    if not result.unexplained:
        return f"{explain} all of them."
    return f"{explain} {percent(1 - result.unexplained)} of them; {percent(result.unexplained)} are unexplained."


def scores(scored: Pattern | Result) -> str:
    return f"precision {score(scored.precision)}, recall {score(scored.recall)}, F1 {score(scored.f1)}"


def subject(comparison: Comparison) -> str:
    return f"{comparison.rpc} {comparison.measure.replace('_', ' ')}"


def contrast(comparison: Comparison) -> str:
    matched = amount(comparison.matched_median, comparison.measure)
    if comparison.healthy_median is None:
        return f"{matched}; no healthy request to compare"
    return f"{matched}, against {amount(comparison.healthy_median, comparison.measure)} in healthy requests"


def calls(line: CallNode) -> str:
    """With the number in healthy requests, where that is clearly another."""
    number, usual = line.calls, line.healthy_calls
    if usual is None or abs(number - usual) < max(0.5, usual / 4):
        return rounded(number)
    return f"{rounded(number)}, not {rounded(usual)}"


def bounds(predicate: RangePredicate) -> str:
    """A predicate in words, without its RPC."""
    return predicate.describe().removeprefix(f"{predicate.rpc} ")


def added(latency_ms: float) -> str:
    return milliseconds(latency_ms) if latency_ms < 0 else f"+{milliseconds(latency_ms)}"


def closing(account: Account, percentile: float | None) -> list[str]:
    """Where the SLO came from, what was read and what was left out. A clean table has nothing to say."""
    relative = [] if percentile is None else [f"The SLO is p{percentile:.12g} of each root's own latency."]
    changes = mended(account.dropped, account.repaired)
    read = f"Read {counted(account.spans, 'span')}{'' if changes else '; none was dropped or repaired'}."
    return [*relative, *([read] if account.spans else []), *changes, *account.warnings]


def mended(dropped: Mapping[str, int], repaired: Mapping[str, int]) -> list[str]:
    """A line for each reason, by its name in the metrics and in words. History may hold one that is no longer used."""
    return [
        f"{action} {reason}: {count:,}" + (f" ({meanings[reason]})" if reason in meanings else "")
        for action, counts, meanings in (("Dropped", dropped, DROPPED), ("Repaired", repaired, REPAIRED))
        for reason, count in counts.items()
    ]
