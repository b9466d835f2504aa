"""CoTr (Cortellessa and Traini, 2020): a genetic search over ranges between any two thresholds of an RPC."""

from functools import cache, partial, reduce
from itertools import combinations
from operator import and_, or_
from random import Random

from gmpy2 import mpz

from benchmarks.baselines.intervals import Bins, f1, patterns_by_interval
from delagd.model.table import Floats, Mask

POPULATION = 30
GENERATIONS = 300
CROSSOVER_PROBABILITY = 0.6  # every other offspring is a mutant

Genome = tuple[int, ...]
"""For each RPC, the position of one of its ranges. Position 0 leaves the RPC out of the pattern."""


def cotr(matrix: Floats, latency: Floats, slo: float, seed: int) -> list[Mask]:
    return patterns_by_interval(matrix, latency, slo, partial(evolve, random=Random(seed)))


def evolve(bins: Bins, target: mpz, random: Random) -> mpz:
    """In each generation the fittest of parents and offspring survive, each genome once."""
    ranges = [_ranges(column) for column in bins]

    def matched(genome: Genome) -> mpz:
        return reduce(and_, [ranges[rpc][gene] for rpc, gene in enumerate(genome) if gene], ranges[0][0])

    @cache
    def fitness(genome: Genome) -> tuple[float, int]:
        return f1(matched(genome), target), genome.count(0)

    def mutate(genome: Genome) -> Genome:
        """Adds a predicate, or changes or removes the one that is there."""
        rpc = random.randrange(len(genome))
        gene = 0 if genome[rpc] and random.random() < 0.5 else random.randrange(1, len(ranges[rpc]))
        return (*genome[:rpc], gene, *genome[rpc + 1 :])

    def breed(first: Genome, second: Genome) -> Genome:
        if random.random() >= CROSSOVER_PROBABILITY:
            return mutate(first)
        cut = random.randrange(len(first))
        return first[:cut] + second[cut:]

    population = [mutate((0,) * len(bins)) for _ in range(POPULATION)]
    for _ in range(GENERATIONS):
        parents = random.choices(population, k=POPULATION), random.choices(population, k=POPULATION)
        offspring = list(map(breed, *parents))
        population = sorted(dict.fromkeys(population + offspring), key=fitness, reverse=True)[:POPULATION]
    return matched(population[0])


def _ranges(column: list[mpz]) -> list[mpz]:
    """The requests in every run of neighbouring intervals, the whole column first."""
    runs = sorted(combinations(range(len(column) + 1), 2), key=lambda run: run[0] - run[1])
    return [reduce(or_, column[start:end]) for start, end in runs]
