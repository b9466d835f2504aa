"""The paper's genetic algorithm and decision maker."""

from collections.abc import Sequence
from math import inf
from random import Random

from delagd.detection.evolution import Evolution
from delagd.detection.paper.fitness import WORST, Chromosome, Evaluator, PatternSet
from delagd.detection.paper.operators import Operators
from delagd.detection.paper.thresholds import mean_shift_thresholds
from delagd.detection.problem import Bounds, Box, Problem
from delagd.model.table import Floats

_FOUNDERS = 300  # as in the published results; the text says 30
_POPULATION = 30
_GENERATIONS = 300


def find_patterns(problem: Problem, seed: int) -> list[Box]:
    thresholds = [mean_shift_thresholds(values, problem.violations) for values in problem.columns]
    operators = Operators([len(cuts) for cuts in thresholds], Random(seed))
    if not operators.can_search:
        return []
    founders = [operators.founder() for _ in range(_FOUNDERS)]
    evolution = Evolution(Evaluator(problem, thresholds).objectives, founders, _POPULATION)
    for _ in range(_GENERATIONS):
        parents = evolution.population
        evolution.advance([operators.child(parents) for _ in range(_POPULATION)])
    boxes = (_box(pattern, thresholds) for pattern in decide(evolution.front))
    return list(dict.fromkeys(box for box in boxes if box))


def decide(front: Sequence[tuple[PatternSet, tuple[float, ...]]]) -> PatternSet:
    """Of the sets with the best F-beta, for each beta from 0.1 to 1, the least dissimilar."""
    feasible = [member for member in front if member[1] != WORST]
    if not feasible:
        return ()
    finalists = [
        max(feasible, key=lambda member: _f_beta(*member[1][:2], beta=hundredths / 100))
        for hundredths in range(10, 101)
    ]
    return max(finalists, key=lambda member: member[1][2])[0]


def _f_beta(precision: float, recall: float, *, beta: float) -> float:
    return (1 + beta**2) * precision * recall / (beta**2 * precision + recall)


def _box(pattern: Chromosome, thresholds: Sequence[Floats]) -> Box:
    """Opens the outer bounds, so that the pattern holds on later, slower requests, and drops "any value"."""
    ranges = []
    for column, low, high in pattern:
        cuts = [-inf, *thresholds[column][1:-1].tolist(), inf]
        if (cuts[low], cuts[high]) != (-inf, inf):
            ranges.append(Bounds(column, cuts[low], cuts[high]))
    return tuple(ranges)
