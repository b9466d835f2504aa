from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cluster import estimate_bandwidth

import delagd
from delagd.detection.paper.fitness import WORST, Gene
from delagd.detection.paper.operators import Operators
from delagd.detection.paper.search import decide
from delagd.detection.paper.thresholds import bandwidth_of, mean_shift_thresholds
from tests.support.tables import healthy_times, latency_of, slowed


@given(st.lists(st.integers(0, 50) | st.floats(0, 1000), min_size=1, max_size=80))
def test_the_bandwidth_is_scikit_learns(values):
    ordered = np.sort(np.array(values, dtype=float))
    assert bandwidth_of(ordered) == pytest.approx(estimate_bandwidth(ordered[:, None], quantile=0.1), abs=1e-4)


def test_thresholds_are_each_clusters_smallest_value_and_one_above_all():
    values = np.repeat([10.0, 11, 50, 51, 200], [30, 30, 30, 30, 5])
    first, *inner, last = mean_shift_thresholds(values, violations=200)
    assert (first, inner) == (10, [50])
    assert last > 200


def test_a_column_of_bandwidth_zero_has_no_inner_threshold():
    assert len(mean_shift_thresholds(np.repeat([3.0, 4.0], 50), violations=10)) == 2


@given(st.integers())
def test_no_pattern_or_set_is_ever_empty_or_has_two_ranges_of_one_column(seed):
    operators = Operators([5, 2, 3], Random(seed))
    population = [operators.founder() for _ in range(3)]
    for _ in range(40):
        population.append(child := operators.child(population))
        assert child
        for pattern in child:
            assert 0 < len(pattern) == len({gene.column for gene in pattern})
            assert all(0 <= low < high < (5, 2, 3)[column] for column, low, high in pattern)


def test_a_split_shares_a_range_between_two_patterns():
    assert Operators([3], Random(0)).split((Gene(0, 0, 2),)) == [(Gene(0, 0, 1),), (Gene(0, 1, 2),)]


def test_crossover_deals_the_parents_patterns_in_turn_up_to_a_cut():
    operators = Operators([3], Random(0))
    children = {"".join(operators.crossover(tuple("abc"), tuple("x"))) for _ in range(50)}
    assert children == {"a", "ax", "axb", "axbc"}


def test_the_decision_is_the_least_dissimilar_of_the_best_for_every_beta():
    precise, balanced, poor = ("precise", (1.0, 0.6, -5.0)), ("balanced", (0.9, 0.9, -9.0)), ("poor", (0.5, 0.1, -1.0))
    assert decide([poor, balanced, precise]) == "precise"
    assert decide([("infeasible", WORST)]) == ()


def test_it_explains_two_causes_and_repeats_itself_under_one_seed():
    times = slowed(slowed(healthy_times(600), "a", slice(0, 60), 80), "c", slice(60, 120), 160)
    first, second = (delagd.detect(times, latency_of(times), 100, method="paper", seed=4) for _ in range(2))
    assert first == second
    assert first.f1 > 0.9
    assert {"a", "c"} <= {each.rpc for pattern in first.patterns for each in pattern.predicates}
