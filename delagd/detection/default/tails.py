"""Explains violations that no break sets apart, with cuts chosen against the violations for the best F1."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from delagd.detection.bitsets import Bits
from delagd.detection.default import tuning
from delagd.detection.default.breaks import known_sorted, round_between
from delagd.detection.default.checks import Checks, Counts, Limit, Rule, lower_limits
from delagd.detection.default.objective import Goal, RuleSearch
from delagd.detection.default.separation import Separation
from delagd.detection.default.shifts import is_set_delay, shift
from delagd.detection.default.significance import evidence, fewest_hits, needed_evidence, real_patterns
from delagd.detection.default.thresholds import Thresholds


def find_tails(thresholds: Thresholds, causes: Sequence[Rule], search: RuleSearch) -> list[Rule]:
    checks, problem = thresholds.checks, thresholds.checks.problem
    open_rows = checks.outside(causes)
    whole = checks.tally(open_rows)
    if whole.hits < fewest_hits(problem.violations):
        return []
    choices = len(tuning.TAIL_CUTS) * len(problem.columns) + problem.unlisted
    minor = 2 * whole.hits < problem.violations
    limits = _cuts(thresholds, open_rows, needed_evidence(1, choices) / 2, only_far_out=minor)
    price = tuning.TAIL_PRICE + tuning.CHANCE_ROWS / problem.violations
    found = search(Goal(checks, open_rows, limits, partial(_added_f1, checks), price, price))
    found.sort(key=lambda rule: -evidence(checks.tally(checks.rows(rule) & open_rows), whole))
    rules = real_patterns(checks, found, choices, open_rows)
    if minor or any(
        is_set_delay(checks, limit.column, checks.rows(cause), open_rows)
        for cause in causes
        for limit in lower_limits(cause)
    ):
        rules = [rule for rule in rules if _is_news(thresholds, rule, open_rows)]
    separation = Separation(thresholds, open_rows)
    return [separation.without(_rounded(checks, rule, open_rows), causes) for rule in rules]


def _is_news(thresholds: Thresholds, rule: Rule, open_rows: Bits) -> bool:
    """Every service has a natural tail, which comes in weak patterns that never last."""
    checks = thresholds.checks
    own = checks.tally(checks.rows(rule) & open_rows)
    many = max(tuning.STRONG_SHARE * checks.problem.violations, checks.tally(open_rows).hits / 2)
    if checks.precision(own) >= tuning.STRONG_PRECISION and own.hits >= many and len(rule) <= 2:
        return True
    return any(_is_far_out(thresholds, limit, open_rows) for limit in lower_limits(rule))


def _is_far_out(thresholds: Thresholds, limit: Limit, rows: Bits) -> bool:
    above = rows & thresholds.checks.within(limit)
    own = shift(thresholds.checks, limit.column, above, rows ^ above)
    return own.exceeds(tuning.FAR_OUT) and thresholds.stands_out(limit, rows)


def _cuts(thresholds: Thresholds, open_rows: Bits, least_evidence: float, *, only_far_out: bool) -> list[Limit]:
    """Of the columns that tell most of the violations."""
    checks, whole = thresholds.checks, thresholds.checks.tally(open_rows)
    slow, healthy = (checks.sample(open_rows & rows) for rows in (checks.violating, ~checks.violating))
    candidates = []
    for column in range(len(checks.problem.columns)):
        values = checks.values(column)
        strengths = _strengths(known_sorted(values[slow]), known_sorted(values[healthy]), whole)
        best = max(strengths, key=strengths.__getitem__, default=None)
        if (
            best is not None
            and strengths[best] >= least_evidence
            and (not only_far_out or _is_far_out(thresholds, Limit(column, best), open_rows))
        ):
            candidates.append((-strengths[best], column, [cut for cut in strengths if strengths[cut]]))
    limits = [Limit(column, cut) for _, column, cuts in sorted(candidates)[: tuning.TAIL_COLUMNS] for cut in cuts]
    if only_far_out:
        return limits
    # A cause in a seldom-called RPC can hide behind a tail, and lie between the shares at which a column is cut.
    breaks = (limit for limit in thresholds.limits if limit.column not in checks.problem.flags)
    return limits + [
        limit for limit in breaks if evidence(checks.tally(open_rows & checks.within(limit)), whole) >= least_evidence
    ]


def _strengths(slow: np.ndarray, healthy: np.ndarray, whole: Counts) -> dict[float, float]:
    """From sorted samples: a column's cuts, with an estimate of the evidence of each."""
    if not len(slow) or not len(healthy):
        return {}
    cuts = np.unique(slow[np.multiply(tuning.TAIL_CUTS, len(slow)).astype(int)])
    hits = whole.hits * (1 - slow.searchsorted(cuts) / len(slow))
    rows = hits + (whole.rows - whole.hits) * (1 - healthy.searchsorted(cuts) / len(healthy))
    tallies = (Counts(round(hit), round(row)) for hit, row in zip(hits.tolist(), rows.tolist(), strict=True))
    return {cut: evidence(tally, whole) for cut, tally in zip(cuts.tolist(), tallies, strict=True)}


def _added_f1(checks: Checks, part: Counts, whole: Counts) -> float:
    violations, weight = checks.problem.violations, checks.problem.healthy_weight
    hits = violations - whole.hits
    matched = hits + weight * (checks.length - whole.rows - hits)
    more = part.hits + weight * (part.rows - part.hits)
    return 2 * ((hits + part.hits) / (violations + matched + more) - hits / (violations + matched))


def _rounded(checks: Checks, rule: Rule, open_rows: Bits) -> Rule:
    """A cut is the value of one violation. A round number between that and the next lower value reads better."""
    for limit in (each for each in lower_limits(rule) if each.column not in checks.problem.flags):
        values = checks.select(limit.column, open_rows & checks.rows(rule - {limit}))
        below, above = values[values < limit.threshold], values[values >= limit.threshold]
        if len(below) and len(above):
            rule = rule - {limit} | {limit._replace(threshold=round_between(float(below.max()), float(above.min())))}
    return rule
