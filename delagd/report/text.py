"""The report for a terminal. It tells the worst in full, and gives everything else a line."""

import re
from collections.abc import Iterator, Sequence
from datetime import timedelta
from itertools import pairwise
from textwrap import wrap

from delagd.model.results import Example, Pattern, Period, Result, Timeline
from delagd.model.text import printable
from delagd.report import phrases, suspects
from delagd.report.figures import counted, duration, milliseconds, percent, slo, stretch
from delagd.report.input_summary import InputSummary
from delagd.report.links import trace_link

_WIDTH = 100
_CLASSES_IN_FULL = 3
_PATTERNS_IN_FULL = 5
_EXAMPLES = 2
_ROOTS_LISTED = 40
_SUSPECTS_IN_FULL = 5
_CHANGES_IN_FULL = 3
_CLASSES_LISTED = 10
_BAR_LENGTH = 40
_LEADS = {"changed": "Changed: ", "usual": "As usual: ", "natural": "Natural tail: "}
_BEFORE_UNIT = re.compile(r"(?<=\d) (?=m?s\b)")
_GLUE = "\N{NO-BREAK SPACE}"  # never in a name, where `printable` spells it out


def text_report(
    results: Sequence[Result],
    account: InputSummary,
    trace_url: str | None = None,
    percentile: float | None = None,
    notes: Sequence[str] = (),
    *,
    of_classes: bool = False,
) -> str:
    """`results` come worst first, and are of roots unless they are `of_classes`.

    `percentile` is that of an SLO which each root's own latency gave. `notes` say what was compared with what.
    """
    in_full = results if len(results) == 1 else [result for result in results if result.patterns][:_CLASSES_IN_FULL]
    nouns = ("class", "classes") if of_classes else ("root", "roots")
    doubts = phrases.doubts(results, account)
    cautions = [line for doubt in doubts for line in _paragraph(doubt, "! ")]
    blocks = list(_what_changed(results))
    if len(results) != 1:
        blocks += [[phrases.overall(results, nouns), *cautions], list(_overview(results, nouns))]
    for result in in_full:
        blocks.append([result.name, *_verdict(result, bool(doubts)), *(cautions if len(results) == 1 else ())])
        for place, pattern in enumerate(result.patterns, 1):
            blocks.append(list(_pattern(place, pattern, trace_url)))
    if sum(bool(result.patterns) for result in results) > len(in_full):
        option = "--class NAME" if of_classes else "--root RPC"
        blocks.append([f"For the causes of the other {nouns[1]}, use {option} or --format html."])
    blocks.append(_paragraphs([*notes, *phrases.closing(account, percentile, doubts)]))
    return "\n".join("".join(f"{printable(line)}\n" for line in block) for block in blocks if block)


def _what_changed(results: Sequence[Result]) -> Iterator[list[str]]:
    found = suspects.summaries(results)
    if found:
        yield _paragraph(f"{suspects.headline(found)}.")
    for suspect in found[:_SUSPECTS_IN_FULL]:
        yield list(_suspect(suspect))
    if others := found[_SUSPECTS_IN_FULL:]:
        yield _paragraph(f"Less likely at fault: {', '.join(suspect.service for suspect in others)}.")
    yield _paragraphs(suspects.comparison(results))


def _suspect(suspect: suspects.SuspectSummary) -> Iterator[str]:
    yield from _paragraph(suspect.title, "At fault: ")
    for change in suspect.changes[:_CHANGES_IN_FULL]:
        yield from _paragraph(change.summary, "   ")
        for label, length, figure in suspects.before_and_now(change):
            yield from _field(label, f"{'#' * round(length * _BAR_LENGTH) or '|'} {figure}")
    if others := suspect.changes[_CHANGES_IN_FULL:]:
        yield f"   And {counted(len(others), 'smaller change')}; --format json or html has them all."
    harms = [f"{harm.name}: {harm.words}" for harm in suspect.harms]
    if len(harms) > _CLASSES_LISTED + 1:
        harms[_CLASSES_LISTED:] = [f"and {len(harms) - _CLASSES_LISTED:,} more"]
    yield from _field("Harms", *harms)


def _overview(results: Sequence[Result], nouns: tuple[str, str]) -> Iterator[str]:
    if not results:
        return
    rows = [("REQUESTS", "OVER SLO", "SLO", f"{nouns[0].upper()}  (CAUSE)")]
    for result in results[:_ROOTS_LISTED]:
        finding = f"{result.name}  ({phrases.finding(result)})"
        rows.append((f"{result.requests:,}", percent(phrases.violating(result)), slo(result.slo_ms), finding))
    widths = [max(len(row[column]) for row in rows) for column in range(3)]
    for *numbers, finding in rows:
        yield "  ".join([*map(str.rjust, numbers, widths), finding])
    if others := results[_ROOTS_LISTED:]:
        more = counted(len(others), *(f"more {noun}" for noun in nouns))
        violations = counted(sum(result.violations for result in others), "violation")
        yield f"And {more}, with {violations}; --format json or html has them all."


def _verdict(result: Result, doubted: bool) -> Iterator[str]:
    yield from _paragraphs(phrases.verdict(result, doubted=doubted))
    if len(result.patterns) > 1:
        yield f"Together: {phrases.scores(result)}."


def _pattern(place: int, pattern: Pattern, trace_url: str | None) -> Iterator[str]:
    # Beside a baseline's answer, a usual cause is background.
    explanation = pattern.explanation if place <= _PATTERNS_IN_FULL and pattern.changed is not False else None
    title = (
        pattern.explanation.summary if pattern.explanation and place <= _PATTERNS_IN_FULL else phrases.headline(pattern)
    )
    yield from _paragraph(_LEADS.get(phrases.novelty(pattern) or "", "") + title, f"{place}. ")
    for detail in explanation.details if explanation else ():
        yield from _paragraph(detail, "   ")
    if title != pattern.description:
        yield from _field("Matches", pattern.description)
    violations = counted(pattern.violations, "violation")
    yield from _field("Impact", f"{percent(pattern.impact)} of requests ({violations}); {phrases.scores(pattern)}")
    if explanation is None:
        return
    yield from _field("Tail in" if phrases.is_natural(pattern) else "Where", *pattern.culprits[:1])
    yield from _field("Target", pattern.target or "")
    yield from _field("Or else", ", ".join(pattern.culprits[1:]))
    yield from _field("When", *_when(pattern.periods or (), explanation.timeline))
    medians = (f"{phrases.subject(c)}: {phrases.contrast(c, explanation.contrast)}" for c in explanation.comparisons)
    yield from _field("Medians", *medians)
    fewer, faster = counted(explanation.avoidable_violations, "fewer violation"), explanation.added_latency_ms
    yield from _field("If fixed", f"{fewer}; these requests typically {duration(faster)} faster")
    yield from _field("Slow", *(_example(trace, trace_url) for trace in explanation.examples[:_EXAMPLES]))
    yield from _field("Healthy", *(_example(trace, trace_url) for trace in explanation.healthy_examples[:1]))


def _when(periods: Sequence[Period], timeline: Timeline | None) -> Iterator[str]:
    """The window as a strip on which the cause's periods are marked."""
    if not periods:
        return
    if not timeline or not timeline.seconds:
        several = f"{len(periods)} periods within " if len(periods) > 1 else ""
        yield several + stretch(periods[0].start, periods[-1].end)
        return
    start = min(timeline.start, periods[0].start)
    end = max(timeline.start + timedelta(seconds=timeline.seconds[-1]), periods[-1].end)
    edges = [start + (end - start) * place / _BAR_LENGTH for place in range(_BAR_LENGTH + 1)]
    marks = (any(each.start < high and low <= each.end for each in periods) for low, high in pairwise(edges))
    yield f"[{''.join('#' if mark else '.' for mark in marks)}] over {stretch(start, end)}"


def _example(trace: Example, trace_url: str | None) -> str:
    return (
        f"{trace_link(trace_url, trace.trace_id) if trace_url else trace.trace_id} ({milliseconds(trace.latency_ms)})"
    )


def _field(label: str, *values: str) -> Iterator[str]:
    for place, value in enumerate(values):
        yield from _paragraph(value, f"   {'' if place else label:<10}")


def _paragraphs(texts: Sequence[str]) -> list[str]:
    return [line for text in texts for line in _paragraph(text)]


def _paragraph(text: str, lead: str = "") -> list[str]:
    """Never breaks inside a word, so that names, ids and links can be copied, nor between a number and its unit."""
    if "\\" in text and text.isprintable():
        return [lead + text]  # It suggests a regular expression, which must be copied whole.
    lines = wrap(
        _BEFORE_UNIT.sub(_GLUE, printable(text)),
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )
    return [line.replace(_GLUE, " ") for line in lines]
