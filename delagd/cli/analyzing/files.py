"""Analyses each root RPC of some files, against the same root in the baseline's files."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import msgspec
from tqdm import tqdm

from delagd.cli.analyzing.answer import Answer
from delagd.cli.analyzing.question import Question
from delagd.cli.inputs import Inputs
from delagd.config.slo import LearnedSlo
from delagd.errors import InputError
from delagd.formats import NAMELESS_ROOT, STDIN
from delagd.model.duration import Duration
from delagd.model.results import Result
from delagd.model.table import Reading, RequestTable
from delagd.model.window import Window
from delagd.report.figures import listed
from delagd.report.input_summary import InputSummary

_NAMED_ROOTS = 3
_MOST_LOST = 0.1
"""A file that was rotated cuts a few traces in two. One that loses more than this share holds parts of traces."""

Period = Mapping[str, Reading]


def analyze_files(inputs: Inputs, baseline_paths: Sequence[Path], slo: Duration, question: Question) -> Answer:
    try:
        periods = _read_baseline(inputs, baseline_paths)
    except InputError as error:
        problem = _emptied_by_tags(replace(inputs, files=tuple(baseline_paths))) or str(error).removeprefix("--root: ")
        raise InputError(f"--baseline: {problem}") from None
    readings = inputs.read()
    # Files without any request give one table without a root, which only carries their account.
    tables = [reading.table for reading in readings.values() if reading.table.root or len(reading.table)]
    results = []
    for table in tqdm(tables, "Analysing", unit="root", leave=False, disable=None, delay=1):
        before = [each for period in periods if (each := _counterpart(table, period, tables)) is not None]
        if (result := question.answer(table, slo, before or None)) and periods and not before:
            problem = _what_it_has(periods)
            result = msgspec.structs.replace(
                result, comparison="undecided", comparison_note=problem, baseline_problem=problem
            )
        results += [result] if result else []
    if question.canary and not results:
        raise question.canary.unmet(tables)
    summary = InputSummary.of(readings.values())
    of_baseline = InputSummary.of([reading for period in periods for reading in period.values()]).warnings
    warnings = [
        *summary.warnings,
        *(f"In the baseline: {each}" for each in of_baseline if each not in summary.warnings),
    ]
    notes = question.canary.notes(len(tables) - len(results)) if question.canary else []
    return Answer(
        results,
        msgspec.structs.replace(summary, warnings=warnings),
        [*notes, *_notes(results, slo)],
        _time_of(tables),
        inputs=list(map(str, inputs.files)),
        baseline=[f"the requests without {question.canary}"] if question.canary else list(map(str, baseline_paths)),
    )


def _emptied_by_tags(inputs: Inputs) -> str | None:
    """Says so, if the files have the root and only the filter on tags leaves none of its requests."""
    if inputs.span_tags and STDIN not in inputs.files:
        with suppress(InputError):
            requests = sum(len(each.table) for each in replace(inputs, span_tags=()).read().values())
            return (
                f"none of its {requests:,} requests of {inputs.root} has {listed(inputs.span_tags)}, and --span-tag "
                "filters the baseline too. To compare the requests that have a tag with the others, use --canary."
            )
    return None


def _read_baseline(inputs: Inputs, paths: Sequence[Path]) -> Sequence[Period]:
    """Each path is a period of its own, and how they differ tells what drift is normal; unless they share traces."""
    if len(paths) == 1:
        return [replace(inputs, files=tuple(paths)).read()]
    # With --root, a path that holds only the callees' spans is refused by itself.
    periods = None
    with suppress(InputError):
        periods = [replace(inputs, files=(path,)).read() for path in dict.fromkeys(paths)]
    if periods is None or any(map(_holds_parts_of_traces, periods)):
        return [replace(inputs, files=tuple(paths)).read()]
    return periods


def _holds_parts_of_traces(period: Period) -> bool:
    lost = sum(reading.dropped.get("trace_without_root", 0) for reading in period.values())
    return lost > _MOST_LOST * sum(len(reading.table) for reading in period.values())


def _counterpart(table: RequestTable, period: Period, others: Sequence[RequestTable]) -> RequestTable | None:
    """A root that the baseline lacks goes with one that is gone, if they make the same calls or one has no name."""
    tables = {reading.table.root: reading.table for reading in period.values() if len(reading.table)}
    if table.root in tables:
        return tables[table.root]
    if len(others) == len(tables) == 1 and NAMELESS_ROOT in (table.root, *tables):
        return replace(*tables.values(), root=table.root)
    present = {each.root for each in others}
    renamed = [each for root, each in tables.items() if root not in present and _is_alike(table, each)]
    return renamed[0] if len(renamed) == 1 else None


def _is_alike(one: RequestTable, other: RequestTable) -> bool:
    ours, theirs = set(one.time), set(other.time)
    is_same_service = one.services.get(one.root) == other.services.get(other.root)
    return is_same_service and len(ours & theirs) > max(1, 3 * len(ours ^ theirs))


def _time_of(tables: Sequence[RequestTable]) -> Window | None:
    starts = [table.start for table in tables if table.start is not None and len(table)]
    with suppress(ValueError, OverflowError):
        first, last = min(each.min() for each in starts), max(each.max() for each in starts)
        return Window(datetime.fromtimestamp(first, UTC), datetime.fromtimestamp(last, UTC))
    return None


def _what_it_has(periods: Sequence[Period]) -> str:
    requests = Counter[str]()
    for period in periods:
        requests.update({reading.table.root: len(reading.table) for reading in period.values()})
    roots = [repr(name) for name, count in requests.most_common() if count]
    if not roots:
        return "The baseline is empty: it holds no request."
    if len(roots) > _NAMED_ROOTS + 1:
        roots[_NAMED_ROOTS:] = [f"{len(roots) - _NAMED_ROOTS:,} more"]
    return f"The baseline has no request of this root, only of {listed(roots)}."


def _notes(results: Sequence[Result], slo: Duration) -> Iterator[str]:
    compared = sum(result.baseline_requests > 0 for result in results)
    if isinstance(slo, LearnedSlo) and not compared:
        yield f"The SLO is p{slo.percentile:.12g} of each root's own latency."
    elif isinstance(slo, LearnedSlo):
        otherwise = "" if compared == len(results) else ", or of its own where that cannot be used"
        yield f"The SLO is p{slo.percentile:.12g} of each root's latency in the baseline{otherwise}."
    if all(result.comparison is None for result in results) and any(result.violations for result in results):
        yield "To see what changed, add --baseline PATH with the traces of a healthy period."
