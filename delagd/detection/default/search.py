"""Finds the most profitable set of patterns: NSGA-II on fit against price, started from a greedy covering."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from random import Random

from gmpy2 import popcount

from delagd.detection.default import tuning
from delagd.detection.default.checks import Counts, Limit, Rule, tightest
from delagd.detection.default.objective import Goal
from delagd.detection.evolution import Evolution

RuleSet = tuple[Rule, ...]


def search(goal: Goal, random: Random) -> list[Rule]:
    start = cover(goal)
    return list(evolve(goal, start, random)) if start else []


def evolve(goal: Goal, start: RuleSet, random: Random) -> RuleSet:
    """Each generation holds every revision of a new leader, and random children of the population.

    A random child must beat the leader by the price of a limit, or near ties would follow the seed.
    """
    evolution = Evolution[RuleSet](lambda rules: (goal.fit(rules), -goal.price(rules)), [start], tuning.POPULATION)
    leader, idle = start, 0
    while idle < tuning.PATIENCE:
        revised = [] if idle else list(revisions(goal, leader))
        parents = evolution.population
        evolution.advance([*revised, *(_child(goal, parents, random) for _ in range(tuning.POPULATION))])
        best = max([leader, *revised], key=goal.profit)
        if best == leader:
            fittest, objectives = max(evolution.front, key=lambda member: sum(member[1]))
            best = fittest if sum(objectives) > goal.profit(leader) + goal.limit_price else leader
        leader, idle = best, idle + 1 if best == leader else 0
    return leader


def revisions(goal: Goal, rules: RuleSet) -> Iterator[RuleSet]:
    """A greedy pattern's first limit was chosen without the later ones, so each is chosen again.

    Two limits may only pay if they move together, so the pattern also grows anew from each one's neighbours.
    """
    for rule in rules:
        others = [other for other in rules if other != rule]
        for limit in sorted(rule):
            column = sorted(each for each in goal.limits if each.column == limit.column) if len(rule) > 1 else []
            beside = [each for pair in pairwise(column) if limit in pair for each in pair if each != limit]
            for stem in (rule - {limit}, *(frozenset({each}) for each in beside)):
                yield cover(goal, _with_grown(goal, others, stem))


def _child(goal: Goal, parents: Sequence[RuleSet], random: Random) -> RuleSet:
    """A blind change almost never pays, so a mutation draws one limit and completes its pattern greedily."""
    rules = random.choice(parents)
    if random.random() < tuning.CROSSOVER:
        return _canonical(rule for rule in (*rules, *random.choice(parents)) if random.getrandbits(1))
    replaced = random.choice((None, *rules))
    return _with_grown(goal, [rule for rule in rules if rule != replaced], frozenset({random.choice(goal.limits)}))


def cover(goal: Goal, rules: RuleSet = ()) -> RuleSet:
    """Adds the best pattern for the rows that are left, for as long as one is worth its price."""
    while len(more := _with_grown(goal, rules, frozenset())) > len(rules):
        rules = more
    return rules


def _with_grown(goal: Goal, others: Sequence[Rule], rule: Rule) -> RuleSet:
    """Narrows the rule by its best limit, again and again, and adds it to the others if it is worth its price."""
    checks, left = goal.checks, goal.open_rows & goal.checks.outside(others)
    whole, rows = checks.tally(left), left & checks.rows(rule)
    profit = goal.worth(checks.tally(rows), whole) - goal.price([rule]) if rule else -float("inf")
    while len(rule) < tuning.MOST_LIMITS:
        violating, price = rows & checks.violating, goal.price([rule]) + goal.limit_price
        best: Limit | None = None
        for limit, within in zip(goal.limits, goal.limit_rows, strict=True):
            hits = popcount(violating & within)
            if hits and (offer := goal.worth(Counts(hits, popcount(rows & within)), whole) - price) > profit:
                profit, best = offer, limit
        if best is None:
            break
        rule, rows = tightest({*rule, best}), rows & checks.within(best)
    return _canonical([*others, rule] if profit > 0 else others)


def _canonical(rules: Iterable[Rule]) -> RuleSet:
    return tuple(sorted(set(rules), key=sorted))[: tuning.MOST_PATTERNS]
