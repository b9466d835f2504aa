"""NSGA-II over sets of patterns, for the best fit at the least price."""

from collections.abc import Iterable, Sequence
from random import Random

from delagd.detection.default.checks import Limit, Rule, tightest
from delagd.detection.default.covering import MOST_LIMITS, MOST_PATTERNS, Goal, grow
from delagd.detection.evolution import Evolution

RuleSet = tuple[Rule, ...]

_POPULATION = 8
_MOST_GENERATIONS = 60
_PATIENCE = 3
"""Generations without a better answer, after which the search stops."""


def evolve(goal: Goal, seeds: Sequence[Rule], random: Random, *, stop_early: bool = True) -> list[Rule]:
    """The seeds stand unless a set beats them by the price of a limit: near ties would follow the random seed."""
    breeder, start = _Breeder(goal, random), _canonical(seeds)
    founders = [start, *(_canonical(start[:place] + start[place + 1 :]) for place in range(len(start)))]
    evolution = Evolution[RuleSet](lambda rules: (goal.fit(rules), -goal.price(rules)), founders, _POPULATION)
    best, best_profit, idle = start, goal.profit(start) + goal.limit_price, 0
    for _ in range(_MOST_GENERATIONS):
        parents = evolution.population
        evolution.advance([breeder.child(parents) for _ in range(_POPULATION)])
        leader, objectives = max(evolution.front, key=lambda member: sum(member[1]))
        if sum(objectives) > best_profit:
            best, best_profit, idle = leader, sum(objectives), 0
        elif (idle := idle + 1) >= _PATIENCE and stop_early:
            break
    return list(best)


class _Breeder:
    def __init__(self, goal: Goal, random: Random) -> None:
        self._goal = goal
        self._random = random

    def child(self, parents: Sequence[RuleSet]) -> RuleSet:
        rules = list(self._random.choice(parents))
        if self._random.random() < 0.25:
            return _canonical(rule for rule in (*rules, *self._random.choice(parents)) if self._random.random() < 0.7)
        stem: Iterable[Limit] = self._random.choice(self._goal.terms)
        if rules and self._random.random() < 0.75:
            limits = sorted(rules.pop(self._random.randrange(len(rules))))
            stem = self._random.choice((stem, self._random.sample(limits, len(limits) - 1)))
        # A blind change almost never pays, so the changed pattern is completed greedily against the others.
        grown = grow(self._goal, self._goal.open_rows & self._goal.checks.outside(rules), tightest(stem))
        return _canonical([*rules, grown] if grown else rules)


def _canonical(rules: Iterable[Rule]) -> RuleSet:
    return tuple(sorted({rule for rule in rules if len(rule) <= MOST_LIMITS + 1}, key=sorted))[:MOST_PATTERNS]
