"""From one table, and its baseline if there is one, to explained causes. It does no input or output."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from delagd.analysis.analyze import analyze
from delagd.analysis.scores import Scores, score, share
from delagd.changes import Baseline, Profile, baseline_problem, find_changes, summarize
from delagd.model.predicates import matching_rows
from delagd.model.results import Change, Method, Notice, Outcome, Result
from delagd.model.table import RequestTable
from delagd.model.trails import Trail

__all__ = ["Baseline", "Profile", "Scores", "analyze", "compare", "examine", "merge", "score", "share", "summarize"]


class Account(NamedTuple):
    """What differs between a window and its baseline."""

    outcome: Outcome
    changes: tuple[Change, ...]
    notices: tuple[Notice, ...] = ()


class Analysis(NamedTuple):
    result: Result
    """No two of its patterns have the same `site` and `changed`."""
    profile: Profile
    trails: Sequence[Trail]
    """With a baseline: of each kind, one for each service that requests went through, however few they are."""


def compare(now: Profile, baseline: Baseline) -> Account:
    """The one comparison. It needs no table, so it can judge a stored window, or several that were merged."""
    changes = find_changes(now, baseline)
    return Account("worse" if changes else "undecided" if baseline_problem(now, baseline) else "same", changes)


def merge(profiles: Sequence[Profile]) -> Profile:
    """The profile of all their requests together, no larger than that of one window."""
    return max(profiles, key=lambda each: each.rows)


def examine(
    table: RequestTable,
    slo_ms: float,
    *,
    name: str | None = None,
    method: Method = "default",
    seed: int = 0,
    baseline: Baseline | None = None,
    profile: Profile | None = None,
) -> Analysis:
    """`profile` is the table's own, for a caller that has it already."""
    profile = profile or summarize(table)
    result = analyze(table, slo_ms, name=name, method=method, seed=seed, baseline=baseline)
    if baseline is None:
        return Analysis(result, profile, [])
    result, trails = replace(result, comparison=compare(profile, baseline).outcome), []
    start = np.zeros(len(table)) if table.start is None else table.start
    weight = np.ones(len(table)) if table.weights is None else table.weights
    for service in sorted(set(table.services.values())):
        struck = np.zeros(len(table), dtype=bool)
        for pattern in result.patterns:
            if pattern.changed and pattern.service == service:
                struck |= matching_rows(pattern.predicates, table)
        harmed, end = struck & (table.latency > slo_ms), start + table.latency / 1000
        added = np.where(struck, table.latency - baseline.latency[6], 0.0) if struck.any() else np.zeros(len(table))
        trails.append(Trail(service, "slowdown", bool(struck.any()), 0.02, start, end, weight, struck, harmed, added))
    return Analysis(result, profile, trails)
