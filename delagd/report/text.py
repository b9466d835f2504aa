"""The report for a terminal. It tells the worst in full, and gives everything else a line."""

import re
from collections.abc import Iterator, Sequence
from textwrap import wrap

from delagd.model.results import Example, Pattern, Result
from delagd.model.text import printable
from delagd.report import phrases
from delagd.report.figures import counted, milliseconds, percent, slo
from delagd.report.input_summary import Account
from delagd.report.links import trace_link

_WIDTH = 100
_CLASSES_IN_FULL = 3
_PATTERNS_IN_FULL = 5
_EXAMPLES = 2
_ROOTS_LISTED = 40
_BEFORE_UNIT = re.compile(r"(?<=\d) (?=m?s\b)")
_GLUE = "\N{NO-BREAK SPACE}"  # never in a name, where `printable` spells it out


def text_report(
    results: Sequence[Result], account: Account, trace_url: str | None = None, percentile: float | None = None
) -> str:
    """`results` come worst first. `percentile` is that of an SLO which was not given as a duration."""
    in_full = results if len(results) == 1 else [result for result in results if result.patterns][:_CLASSES_IN_FULL]
    blocks = [list(_overview(results))] if len(results) != 1 else []
    for result in in_full:
        blocks.append([result.name, *_verdict(result)])
        for place, pattern in enumerate(result.patterns, 1):
            blocks.append(list(_pattern(place, pattern, trace_url)))
    if sum(bool(result.patterns) for result in results) > len(in_full):
        blocks.append(["For the patterns of the other roots, use --root RPC or --format html."])
    blocks.append([line for sentence in phrases.closing(account, percentile) for line in _paragraph(sentence)])
    return "\n".join("".join(f"{printable(line)}\n" for line in block) for block in blocks if block)


def _overview(results: Sequence[Result]) -> Iterator[str]:
    yield phrases.overall(results)
    if not results:
        return
    yield ""
    rows = [("REQUESTS", "OVER SLO", "SLO", "ROOT  (FINDING)")]
    for result in results[:_ROOTS_LISTED]:
        finding = f"{result.name}  ({phrases.finding(result)})"
        rows.append((f"{result.requests:,}", percent(phrases.violating(result)), slo(result.slo_ms), finding))
    widths = [max(len(row[column]) for row in rows) for column in range(3)]
    for *numbers, finding in rows:
        yield "  ".join([*map(str.rjust, numbers, widths), finding])
    if others := results[_ROOTS_LISTED:]:
        violations = counted(sum(result.violations for result in others), "violation")
        yield f"And {counted(len(others), 'more root')}, with {violations}; --format json or html has them all."


def _verdict(result: Result) -> Iterator[str]:
    yield from phrases.verdict(result)
    if len(result.patterns) > 1:
        yield f"Together: {phrases.scores(result)}."


def _pattern(place: int, pattern: Pattern, trace_url: str | None) -> Iterator[str]:
    explanation = pattern.explanation if place <= _PATTERNS_IN_FULL else None
    title = explanation.summary if explanation else phrases.headline(pattern)
    yield from _paragraph(title, f"{place}. ")
    if title != pattern.description:
        yield from _field("When", pattern.description)
    violations = counted(pattern.violations, "violation")
    yield from _field("Impact", f"{percent(pattern.impact)} of requests ({violations}); {phrases.scores(pattern)}")
    if explanation is None:
        return
    yield from _field("Culprit", *pattern.culprits[:1])
    yield from _field("Suspects", ", ".join(pattern.culprits[1:]))
    yield from _field("Medians", *(f"{phrases.subject(c)}: {phrases.contrast(c)}" for c in explanation.comparisons))
    fewer, faster = counted(explanation.avoidable_violations, "fewer violation"), explanation.added_latency_ms
    yield from _field("If fixed", f"{fewer}; these requests typically {milliseconds(faster)} faster")
    yield from _field("Slow", *(_example(trace, trace_url) for trace in explanation.examples[:_EXAMPLES]))
    yield from _field("Healthy", *(_example(trace, trace_url) for trace in explanation.healthy_examples[:1]))


def _example(trace: Example, trace_url: str | None) -> str:
    return (
        f"{trace_link(trace_url, trace.trace_id) if trace_url else trace.trace_id} ({milliseconds(trace.latency_ms)})"
    )


def _field(label: str, *values: str) -> Iterator[str]:
    for place, value in enumerate(values):
        yield from _paragraph(value, f"   {'' if place else label:<10}")


def _paragraph(text: str, lead: str = "") -> list[str]:
    """Never breaks inside a word, so that names, ids and links can be copied, nor between a number and its unit."""
    lines = wrap(
        _BEFORE_UNIT.sub(_GLUE, printable(text)),
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )
    return [line.replace(_GLUE, " ") for line in lines]
