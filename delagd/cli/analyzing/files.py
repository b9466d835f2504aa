"""Analyses each root RPC of some files, against the same root in the baseline's files."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import msgspec
from tqdm import tqdm

from delagd.analysis.analyze import analyze
from delagd.changes import Baseline, baseline_problem, summarize
from delagd.cli.analyzing.answer import Answer
from delagd.cli.analyzing.slo import Percentile
from delagd.cli.inputs import Inputs
from delagd.config.settings import DetectionSettings
from delagd.errors import InputError
from delagd.formats import NAMELESS_ROOT
from delagd.model.duration import Duration
from delagd.model.results import Result
from delagd.model.table import Reading, RequestTable
from delagd.report.figures import listed
from delagd.report.input_summary import Account

_NAMED_ROOTS = 3
_MOST_LOST = 0.1
"""A file that was rotated cuts a few traces in two. One that loses more than this share holds parts of traces."""


def analyze_files(
    inputs: Inputs, baseline_paths: Sequence[Path], slo: Duration | Percentile, detection: DetectionSettings
) -> Answer:
    try:
        periods = _read_baseline(inputs, baseline_paths)
    except InputError as error:
        raise InputError(f"--baseline: {str(error).removeprefix('--root: ')}") from None
    readings = inputs.read()
    # Files without any request give one table without a root, which only carries their account.
    tables = [reading.table for reading in readings.values() if reading.table.root or len(reading.table)]
    results = [
        _analyze_root(table, periods, slo, detection, alone=len(tables) == 1)
        for table in tqdm(tables, "Analysing", unit="root", leave=False, disable=None, delay=1)
    ]
    account = Account.of(readings.values())
    of_baseline = Account.of([reading for period in periods for reading in period.values()]).warnings
    warnings = [
        *account.warnings,
        *(f"In the baseline: {each}" for each in of_baseline if each not in account.warnings),
    ]
    return Answer(results, msgspec.structs.replace(account, warnings=warnings), list(_notes(results, slo, periods)))


def _read_baseline(inputs: Inputs, paths: Sequence[Path]) -> list[dict[str, Reading]]:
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


def _holds_parts_of_traces(period: Mapping[str, Reading]) -> bool:
    lost = sum(reading.dropped.get("trace_without_root", 0) for reading in period.values())
    return lost > _MOST_LOST * sum(len(reading.table) for reading in period.values())


def _analyze_root(
    table: RequestTable,
    periods: Sequence[Mapping[str, Reading]],
    slo: Duration | Percentile,
    detection: DetectionSettings,
    *,
    alone: bool,
) -> Result:
    before = [each for period in periods if (each := _counterpart(table, period, alone=alone)) is not None]
    baseline = Baseline(tuple(map(summarize, before))) if before else None
    if isinstance(slo, Percentile):
        usable = baseline is not None and baseline_problem(summarize(table), baseline) is None
        slo_ms = slo.of(before if usable else [table])
    else:
        slo_ms = slo.ms
    result = analyze(table, slo_ms, method=detection.method, seed=detection.seed, baseline=baseline)
    return msgspec.structs.replace(result, baseline_problem=_what_it_has(periods)) if periods and not before else result


def _counterpart(table: RequestTable, period: Mapping[str, Reading], *, alone: bool) -> RequestTable | None:
    """A CSV table that names no root goes with the other side's only one."""
    tables = {reading.table.root: reading.table for reading in period.values() if len(reading.table)}
    if table.root not in tables and alone and len(tables) == 1 and NAMELESS_ROOT in (table.root, *tables):
        return replace(*tables.values(), root=table.root)
    return tables.get(table.root)


def _what_it_has(periods: Sequence[Mapping[str, Reading]]) -> str:
    requests = Counter[str]()
    for period in periods:
        requests.update({reading.table.root: len(reading.table) for reading in period.values()})
    roots = [repr(name) for name, count in requests.most_common() if count]
    if not roots:
        return "The baseline is empty: it holds no request."
    if len(roots) > _NAMED_ROOTS + 1:
        roots[_NAMED_ROOTS:] = [f"{len(roots) - _NAMED_ROOTS:,} more"]
    return f"The baseline has no request of this root, only of {listed(roots)}."


def _notes(results: Sequence[Result], slo: Duration | Percentile, periods: Sequence[object]) -> Iterator[str]:
    compared = sum(result.baseline_requests > 0 for result in results)
    if isinstance(slo, Percentile) and not compared:
        yield f"The SLO is {slo} of each root's own latency."
    elif isinstance(slo, Percentile):
        otherwise = "" if compared == len(results) else ", or of its own where that cannot be used"
        yield f"The SLO is {slo} of each root's latency in the baseline{otherwise}."
    if not periods and any(result.violations for result in results):
        yield "To see what changed, add --baseline PATH with the traces of a healthy period."
