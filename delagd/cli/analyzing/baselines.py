"""Reads the files of `--baseline`, and finds each root's counterpart in them."""

from collections import Counter
from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from delagd.cli.inputs import Inputs
from delagd.config.spans import TailSampling
from delagd.errors import InputError
from delagd.formats import NAMELESS_ROOT, STDIN
from delagd.model.table import Reading, RequestTable
from delagd.report.figures import listed

_NAMED_ROOTS = 3
_MOST_LOST = 0.1
"""A file that was rotated cuts a few traces in two. One that loses more than this share holds parts of traces."""
_NEAR = 1.3

Readings = Mapping[str, Reading]


def read_periods(inputs: Inputs, paths: Sequence[Path]) -> Sequence[Readings]:
    try:
        periods = _read(inputs, paths)
    except InputError as error:
        problem = _emptied_by_tags(replace(inputs, files=tuple(paths))) or str(error).removeprefix("--root: ")
        raise InputError(f"--baseline: {problem}") from None
    is_empty = paths and not any(len(reading.table) for period in periods for reading in period.values())
    if is_empty and (reason := _emptied_by_tags(replace(inputs, files=tuple(paths)))):
        raise InputError(f"--baseline: {reason}")
    return periods


def before_the_sampler(period: Readings, now: Sequence[RequestTable], policy: TailSampling | None) -> Readings | None:
    """The period without the policy's weights, if it was recorded before the sampler was switched on.

    Then its rate is nearer to today's without the weights. Less traffic would look the same, but would also bring
    fewer slow requests, and leave a step at the policy's limit.
    """
    tables = [each.table for each in period.values() if len(each.table)]
    if policy is None or policy.keep_over is None or not tables:
        return None
    limit, halfway = policy.keep_over.ms, policy.others**0.5
    under, over = np.histogram(np.concatenate([t.latency for t in tables]), [limit / _NEAR, limit, limit * _NEAR])[0]
    is_less_traffic = under < halfway * over and not 1 / 2 < _rate(now, limit) / (_rate(tables, limit) or 1) < 2
    if is_less_traffic or not 0 < _rate(now) < halfway * _rate(tables) * _NEAR**2:
        return None
    return {root: replace(each, table=replace(each.table, weights=None)) for root, each in period.items()}


def _rate(tables: Sequence[RequestTable], over_ms: float = -1) -> float:
    timed = [(t.count(t.latency > over_ms), np.ptp(t.start)) for t in tables if t.start is not None and len(t)]
    return float(sum(requests / seconds for requests, seconds in timed if seconds))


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


def _read(inputs: Inputs, paths: Sequence[Path]) -> Sequence[Readings]:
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


def _holds_parts_of_traces(period: Readings) -> bool:
    lost = sum(reading.dropped.get("trace_without_root", 0) for reading in period.values())
    return lost > _MOST_LOST * sum(len(reading.table) for reading in period.values())


def counterpart(table: RequestTable, period: Readings, others: Sequence[RequestTable]) -> RequestTable | None:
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
    """By the names of their calls or, if an upgrade renamed those too, by where they go."""
    pairs: list[tuple[Set[object], Set[object]]] = [(set(one.time), set(other.time)), (_ways(one), _ways(other))]
    is_same_service = one.services.get(one.root) == other.services.get(other.root)
    return is_same_service and any(len(ours & theirs) > max(1, 3 * len(ours ^ theirs)) for ours, theirs in pairs)


def _ways(table: RequestTable) -> set[tuple[str | None, str]]:
    far_ends = ((site.rpc, table.services.get(site.callee, site.target)) for site in table.sites)
    return {(table.services.get(rpc), far_end) for rpc, far_end in far_ends if far_end}


def what_it_has(periods: Sequence[Readings]) -> str:
    requests = Counter[str]()
    for period in periods:
        requests.update({reading.table.root: len(reading.table) for reading in period.values()})
    roots = [repr(name) for name, count in requests.most_common() if count]
    if not roots:
        return "The baseline is empty: it holds no request."
    if len(roots) > _NAMED_ROOTS + 1:
        roots[_NAMED_ROOTS:] = [f"{len(roots) - _NAMED_ROOTS:,} more"]
    return f"The baseline has no request of this root, only of {listed(roots)}."
