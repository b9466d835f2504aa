"""The paper's crossover and mutations. No pattern or set is ever empty, and a pattern has one range a column."""

from collections.abc import Iterable, Sequence
from itertools import zip_longest
from random import Random

from delagd.detection.paper.fitness import Chromosome, Gene, PatternSet

CROSSOVER_PROBABILITY = 0.6
MUTATION_PROBABILITY = 0.4


class Operators:
    def __init__(self, threshold_counts: Sequence[int], random: Random) -> None:
        self._last = [count - 1 for count in threshold_counts]
        # A column with no inner threshold can only say "any value".
        self._columns = [column for column, last in enumerate(self._last) if last > 1]
        self._random = random

    @property
    def can_search(self) -> bool:
        return bool(self._columns)

    def founder(self) -> PatternSet:
        return ((self._gene(),),)

    def child(self, population: Sequence[PatternSet]) -> PatternSet:
        # The two probabilities add up to 1, so the algorithm's third branch, reproduction, is never taken.
        if self._random.random() < CROSSOVER_PROBABILITY:
            return self.crossover(*self._random.choices(population, k=2))
        return self.mutate(self._random.choice(population))

    def crossover(self, first: PatternSet, second: PatternSet) -> PatternSet:
        """Deals the parents' patterns in turn, and keeps those left of a random cut."""
        dealt = [pattern for pair in zip_longest(first, second) for pattern in pair if pattern is not None]
        return _distinct(dealt[: self._random.randint(1, len(dealt))])

    def mutate(self, individual: PatternSet) -> PatternSet:
        patterns, place = list(individual), self._random.randrange(len(individual))
        match self._random.choice(("remove", "add", "split")):
            case "remove" if len(patterns) > 1:
                del patterns[place]
            case "add":
                patterns.append((self._gene(),))
            case "split":
                patterns[place : place + 1] = self.split(patterns[place])
        return _distinct(map(self._mutate_pattern, patterns))

    def split(self, pattern: Chromosome) -> list[Chromosome]:
        """Two patterns that share its requests between them; itself if the drawn column has no room for a cut."""
        column = self._random.choice(self._columns)
        _, low, high = next((gene for gene in pattern if gene.column == column), (column, 0, self._last[column]))
        if high - low < 2:
            return [pattern]
        cut = self._random.randrange(low + 1, high)
        return [_with(pattern, Gene(column, low, cut)), _with(pattern, Gene(column, cut, high))]

    def _mutate_pattern(self, pattern: Chromosome) -> Chromosome:
        draw = self._random.random()
        if draw >= MUTATION_PROBABILITY:
            return pattern
        if draw >= MUTATION_PROBABILITY / 2:
            return _with(pattern, self._gene())
        removed = self._random.choice(pattern)
        return tuple(gene for gene in pattern if gene != removed) or pattern

    def _gene(self) -> Gene:
        column = self._random.choice(self._columns)
        low = self._random.randrange(self._last[column])
        return Gene(column, low, self._random.randint(low + 1, self._last[column]))


def _with(pattern: Chromosome, gene: Gene) -> Chromosome:
    return tuple(sorted([gene, *(other for other in pattern if other.column != gene.column)]))


def _distinct(patterns: Iterable[Chromosome]) -> PatternSet:
    return tuple(dict.fromkeys(patterns))
