"""Analyses each root RPC of some files, against the same root in the baseline's files."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import msgspec
from tqdm import tqdm

from delagd.cli.analyzing.answer import Answer
from delagd.cli.analyzing.baselines import before_the_sampler, counterpart, read_periods, what_it_has
from delagd.cli.analyzing.question import Question
from delagd.cli.inputs import Inputs
from delagd.config.slo import LearnedSlo
from delagd.model.duration import Duration
from delagd.model.results import Result
from delagd.model.table import RequestTable
from delagd.model.window import Window
from delagd.report.input_summary import InputSummary


def analyze_files(inputs: Inputs, baseline_paths: Sequence[Path], slo: Duration, question: Question) -> Answer:
    periods = list(read_periods(inputs, baseline_paths))
    readings = inputs.read()
    # Files without any request give one table without a root, which only carries their account.
    tables = [reading.table for reading in readings.values() if reading.table.root or len(reading.table)]
    results, notes = [], []
    for place, period in enumerate(periods):
        if unweighted := before_the_sampler(period, tables, inputs.rules().tail_sampling):
            periods[place] = unweighted
            notes = ["The baseline seems older than the sampler, so spans.tail_sampling is not applied to it."]
    for table in tqdm(tables, "Analysing", unit="root", leave=False, disable=None, delay=1):
        before = [each for period in periods if (each := counterpart(table, period, tables)) is not None]
        gap = what_it_has(periods) if periods and not before else None
        if result := question.answer(table, slo, before or None, gap=gap):
            results.append(result)
    if question.canary and not results:
        raise question.canary.unmet(tables)
    summary = InputSummary.of(readings.values())
    of_baseline = InputSummary.of([reading for period in periods for reading in period.values()]).warnings
    warnings = [
        *summary.warnings,
        *(f"In the baseline: {each}" for each in of_baseline if each not in summary.warnings),
    ]
    notes += question.canary.notes(len(tables) - len(results)) if question.canary else []
    return Answer(
        results,
        msgspec.structs.replace(summary, warnings=warnings),
        [*notes, *_notes(results, slo)],
        _time_of(tables),
        inputs=list(map(str, inputs.files)),
        baseline=[f"the requests without {question.canary}"] if question.canary else list(map(str, baseline_paths)),
    )


def _time_of(tables: Sequence[RequestTable]) -> Window | None:
    starts = [table.start for table in tables if table.start is not None and len(table)]
    with suppress(ValueError, OverflowError):
        first, last = min(each.min() for each in starts), max(each.max() for each in starts)
        return Window(datetime.fromtimestamp(first, UTC), datetime.fromtimestamp(last, UTC))
    return None


def _notes(results: Sequence[Result], slo: Duration) -> Iterator[str]:
    compared = sum(result.baseline_requests > 0 for result in results)
    if isinstance(slo, LearnedSlo) and not compared:
        yield f"The SLO is p{slo.percentile:.12g} of each root's own latency."
    elif isinstance(slo, LearnedSlo):
        otherwise = "" if compared == len(results) else ", or of its own where that cannot be used"
        yield f"The SLO is p{slo.percentile:.12g} of each root's latency in the baseline{otherwise}."
    if all(result.comparison is None for result in results) and any(result.violations for result in results):
        yield "To see what changed, add --baseline PATH with the traces of a healthy period."
