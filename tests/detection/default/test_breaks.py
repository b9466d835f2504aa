import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from delagd.detection.default.breaks import Scale, find_breaks, known_sorted, resolution_of, round_between


def breaks_of(values):
    ordered = known_sorted(values)
    return find_breaks(ordered, Scale(resolution_of(ordered), offset=1.0))


def population(rows=5_000):
    return 20 * np.random.default_rng(1).lognormal(0, 0.25, rows)


@pytest.mark.parametrize("shape", [np.asarray, np.rint, lambda values: np.rint(values / 5) * 5])
def test_one_population_has_no_break_however_coarse_the_clock(shape):
    assert breaks_of(shape(population())) == []


@pytest.mark.parametrize("slow_rows", [25, 500, 4_000])
def test_a_second_mode_is_parted_exactly(slow_rows):
    values = population()
    values[:slow_rows] += 100
    (found,) = breaks_of(values)
    assert (found.rows_below, found.is_valley) == (5_000 - slow_rows, True)


def test_a_long_tail_is_cut_at_its_foot():
    values = population()
    values[:500] += np.random.default_rng(2).exponential(300, 500)
    assert 400 < (values >= breaks_of(values)[0].value).sum() < 520


def test_requests_that_skip_a_call_are_a_population_of_their_own():
    values = population()
    values[:3_000] = 0
    assert [each.rows_below for each in breaks_of(values)] == [3_000]


@given(st.lists(st.floats(0, 1e9), min_size=2, max_size=2, unique=True).map(sorted))
def test_a_rounded_bound_parts_the_same_values(pair):
    assert pair[0] < round_between(*pair) <= pair[1]


def test_a_bound_has_few_digits():
    assert [round_between(*pair) for pair in ((31.7, 88.2), (0.52, 0.57), (39, 40))] == [60, 0.54, 40]
