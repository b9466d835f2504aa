import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from delagd.detection.paper.fitness import WORST, Evaluator, Gene
from delagd.detection.problem import Problem

THRESHOLDS = np.array([0.0, 2, 5, 7, 10])
genes = st.builds(
    lambda column, ends: Gene(column, *sorted(ends)),
    st.integers(0, 2),
    st.sets(st.integers(0, 4), min_size=2, max_size=2),
)
pattern_sets = st.lists(st.lists(genes, min_size=1, max_size=2).map(tuple), min_size=1, max_size=3).map(tuple)


@given(pattern_sets, st.integers(10, 300), st.integers(0, 2**32))
def test_bitset_fitness_equals_plain_numpy(patterns, rows, seed):
    random = np.random.default_rng(seed)
    columns = list(random.choice([*range(10), np.nan], (3, rows)))
    latency = np.append(random.uniform(0, 100, rows - 2), [0, 100])
    violating = latency > 60
    matches = [
        np.all([(THRESHOLDS[low] <= columns[c]) & (columns[c] < THRESHOLDS[high]) for c, low, high in pattern], axis=0)
        for pattern in patterns
    ]
    found = Evaluator(Problem(columns, latency, 60), [THRESHOLDS] * 3).objectives(patterns)
    if any((each & violating).sum() <= 0.05 * violating.sum() for each in matches):
        assert found == WORST
    else:
        matched = np.any(matches, axis=0)
        dissimilarity = sum(latency[each].var() * each.sum() for each in matches)
        assert found == pytest.approx((violating[matched].mean(), matched[violating].mean(), -dissimilarity))
