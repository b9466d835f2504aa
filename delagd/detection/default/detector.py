"""The default method from end to end."""

import zlib
from dataclasses import replace
from functools import partial
from random import Random

import numpy as np

from delagd.detection.default.causes import find_causes
from delagd.detection.default.checks import Checks, Rule, as_box
from delagd.detection.default.covering import Goal, cover, polish
from delagd.detection.default.evidence import LEAST_ROWS
from delagd.detection.default.landscape import Landscape
from delagd.detection.default.parts import Parts, Search
from delagd.detection.default.search import evolve
from delagd.detection.default.tails import find_tails
from delagd.detection.default.thinning import thinned
from delagd.detection.problem import Box, Found, Problem

_ALL_PARTS = Parts()
_ENOUGH_VIOLATIONS = 20

_Found = tuple[list[Rule], list[Rule]]
"""Causes, and tails."""


def find_patterns(problem: Problem, seed: int, parts: Parts = _ALL_PARTS) -> list[Box]:
    return [found.box for found in find_causes_and_tails(problem, seed, parts)]


def find_causes_and_tails(problem: Problem, seed: int, parts: Parts = _ALL_PARTS) -> list[Found]:
    problem = thinned(problem)
    order = _content_order(problem)
    checks = Checks(problem, order)
    search = partial(_search, random=Random(seed), parts=parts)
    causes, tails = _find_rules(checks, search, parts)
    if not causes and parts.near_misses:
        causes, looser_tails = _with_near_misses(checks, order, search, parts)
        tails = [] if causes else tails or looser_tails
    return [Found(as_box(rule, order), is_tail=rule not in causes) for rule in causes + tails]


def _find_rules(checks: Checks, search: Search, parts: Parts) -> _Found:
    landscape = Landscape(checks)
    causes = find_causes(checks, landscape, search, parts) if parts.breaks else []
    return causes, find_tails(checks, landscape, causes, search) if parts.tail_cuts else []


def _with_near_misses(checks: Checks, order: list[int], search: Search, parts: Parts) -> _Found:
    """A handful of violations prove nothing alone. With the next slowest requests they can, if those share a cause."""
    problem, wanted = checks.problem, min(_ENOUGH_VIOLATIONS, checks.length // 3)
    if not LEAST_ROWS <= problem.violations < wanted:
        return [], []
    stricter = Checks(replace(problem, slo=float(np.sort(problem.latency)[-1 - wanted])), order)
    fewest = max(LEAST_ROWS, problem.violations / 2)
    causes, tails = (
        [rule for rule in rules if checks.tally(checks.rows(rule)).hits >= fewest]
        for rules in _find_rules(stricter, search, parts)
    )
    return causes, tails


def _content_order(problem: Problem) -> list[int]:
    """Ties go to the earlier column, so the columns are put in an order that only their values decide."""

    def key(column: int) -> tuple[bool, float, int]:
        values = problem.columns[column]
        sample = values[:: len(values) // 1024 + 1].tobytes()
        return column in problem.flags, float(np.fmax.reduce(values, initial=0)), zlib.crc32(sample)

    return sorted(range(len(problem.columns)), key=key)


def _search(goal: Goal, random: Random, parts: Parts) -> list[Rule]:
    if not parts.prices:
        goal = replace(goal, pattern_price=0.0, limit_price=0.0)
    seeds = polish(goal, cover(goal)) if parts.polishing else cover(goal)
    if not seeds or not parts.evolution:
        return seeds
    return evolve(goal, seeds if parts.greedy_seeds else [], random, stop_early=parts.early_stopping)
