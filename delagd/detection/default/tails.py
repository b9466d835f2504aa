"""Explains violations that no break sets apart, with cuts chosen against the violations for the best F1."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from delagd.detection.bitsets import Bits
from delagd.detection.default.breaks import known_sorted, round_between
from delagd.detection.default.checks import Checks, Limit, Rule, Tally
from delagd.detection.default.covering import Goal
from delagd.detection.default.evidence import evidence, fewest_hits, matters, needed_evidence, precision
from delagd.detection.default.focus import is_far_out, is_set_delay
from delagd.detection.default.landscape import Landscape
from delagd.detection.default.parts import Search
from delagd.detection.default.wording import without_others

_SHARES = np.array([0.02, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95])
"""A column is cut where these shares of the open violations lie below."""
_SAMPLE = 1024
_MOST_COLUMNS = 16
_LEAST_PRICE = 0.008
_STRONG_PRECISION, _STRONG_SHARE, _STRONG_LIMITS = 0.75, 0.2, 2
_CHANCE_ROWS = 0.5
"""A limit can win about this many violations by chance, so its price in F1 rises as violations get fewer."""


def find_tails(checks: Checks, landscape: Landscape, causes: Sequence[Rule], search: Search) -> list[Rule]:
    """Every service has a natural tail. Once causes explain most violations, only a tail that is far out is news.

    Beside a set delay, a tail must be far out or else strong: the natural one comes in weak patterns that never last.
    """
    problem, open_rows = checks.problem, checks.outside(causes)
    whole = checks.tally(open_rows)
    if whole.hits < fewest_hits(problem.violations):
        return []
    only_strong = any(
        is_set_delay(checks, limit.column, checks.rows(cause), open_rows)
        for cause in causes
        for limit in cause
        if limit.at_least
    )
    tails = _Tails(checks, landscape, open_rows, 2 * whole.hits < problem.violations, only_strong)
    price = _LEAST_PRICE + _CHANCE_ROWS / problem.violations
    rules = tails.sift(search(Goal(checks, open_rows, tails.terms(), partial(_added_f1, checks), price, price)))
    return [without_others(checks, _rounded(checks, rule, open_rows), causes) for rule in rules]


@dataclass(frozen=True)
class _Tails:
    _checks: Checks
    _landscape: Landscape
    _open_rows: Bits
    _only_far_out: bool
    _only_strong: bool

    @property
    def _choices(self) -> int:
        return len(_SHARES) * len(self._checks.problem.columns) + self._checks.problem.unlisted

    def terms(self) -> list[Rule]:
        checks, whole = self._checks, self._checks.tally(self._open_rows)
        slow, healthy = (
            checks.indices(self._open_rows & rows, _SAMPLE) for rows in (checks.violating, ~checks.violating)
        )
        candidates = []
        for column in range(len(checks.problem.columns)):
            values = checks.values(column)
            cuts, best, strength = _cuts(known_sorted(values[slow]), known_sorted(values[healthy]), whole)
            if strength >= needed_evidence(1, self._choices) / 2 and (
                not self._only_far_out or self._is_far_out(Limit(column, best), self._open_rows)
            ):
                candidates.append((-strength, column, cuts))
        terms = [
            frozenset({Limit(column, cut)}) for _, column, cuts in sorted(candidates)[:_MOST_COLUMNS] for cut in cuts
        ]
        if self._only_far_out:
            return terms
        flags = checks.problem.flags
        # A cause in a seldom-called RPC can hide behind a tail, and lie between the shares at which a column is cut.
        breaks = (limit for limit in self._landscape.limits if limit.column not in flags)
        sides = (limit._replace(at_least=side) for limit in breaks for side in (False, True))
        return terms + [frozenset({limit}) for limit in sides if self._is_likelier(limit, whole)]

    def sift(self, rules: Sequence[Rule]) -> list[Rule]:
        """Keeps, best first, the patterns that are significant on the rows that those before them leave."""
        checks, problem, left, kept = self._checks, self._checks.problem, self._open_rows, []
        for rule in sorted(
            rules, key=lambda rule: -evidence(checks.tally(checks.rows(rule) & left), checks.tally(left))
        ):
            rows = checks.rows(rule) & left
            own, whole = checks.tally(rows), checks.tally(left)
            if (
                evidence(own, whole) >= needed_evidence(len(rule), self._choices)
                and matters(own, whole.less(own), problem.violations, problem.healthy_weight)
                and self._is_news(rule, own, left)
            ):
                kept.append(rule)
                left ^= rows
        return kept

    def _is_news(self, rule: Rule, own: Tally, rows: Bits) -> bool:
        problem = self._checks.problem
        sureness = precision(own, problem.healthy_weight)
        many = max(_STRONG_SHARE * problem.violations, self._checks.tally(self._open_rows).hits / 2)
        is_strong = sureness >= _STRONG_PRECISION and own.hits >= many and len(rule) <= _STRONG_LIMITS
        if not self._only_far_out and (is_strong or not self._only_strong):
            return True
        return sureness >= 0.5 and any(self._is_far_out(limit, rows) for limit in rule if limit.at_least)

    def _is_far_out(self, limit: Limit, rows: Bits) -> bool:
        above = rows & self._checks.within(limit)
        return is_far_out(self._checks, limit.column, above, rows ^ above) and self._landscape.stands_out(limit, rows)

    def _is_likelier(self, limit: Limit, whole: Tally) -> bool:
        part = self._checks.tally(self._open_rows & self._checks.within(limit))
        return evidence(part, whole) >= needed_evidence(1, self._choices) / 2


def _cuts(slow: np.ndarray, healthy: np.ndarray, whole: Tally) -> tuple[list[float], float, float]:
    """From sorted samples: a column's cuts, the one with the most evidence, and an estimate of that evidence."""
    if not len(slow) or not len(healthy):
        return [], 0.0, 0.0
    cuts = np.unique(slow[(_SHARES * len(slow)).astype(int)])
    hits = whole.hits * (1 - slow.searchsorted(cuts) / len(slow))
    rows = hits + (whole.rows - whole.hits) * (1 - healthy.searchsorted(cuts) / len(healthy))
    strengths = [
        evidence(Tally(round(hit), round(row)), whole) for hit, row in zip(hits.tolist(), rows.tolist(), strict=True)
    ]
    best = int(np.argmax(strengths))
    return (
        [cut for cut, strength in zip(cuts.tolist(), strengths, strict=True) if strength],
        float(cuts[best]),
        strengths[best],
    )


def _added_f1(checks: Checks, part: Tally, whole: Tally) -> float:
    violations, weight = checks.problem.violations, checks.problem.healthy_weight
    hits = violations - whole.hits
    matched = hits + weight * (checks.length - whole.rows - hits)
    more = part.hits + weight * (part.rows - part.hits)
    return 2 * (hits + part.hits) / (violations + matched + more) - 2 * hits / (violations + matched)


def _rounded(checks: Checks, rule: Rule, open_rows: Bits) -> Rule:
    """A cut is the value of one violation. A round number between that and the next lower value reads better."""
    for limit in sorted(each for each in rule if each.at_least and each.column not in checks.problem.flags):
        values = checks.select(limit.column, open_rows & checks.rows(rule - {limit}))
        below, above = values[values < limit.threshold], values[values >= limit.threshold]
        if len(below) and len(above):
            rule = rule - {limit} | {limit._replace(threshold=round_between(float(below.max()), float(above.min())))}
    return rule
