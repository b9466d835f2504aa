import numpy as np
import pytest

from delagd.causes.periods import rhythm, stretches
from delagd.model.table import RequestTable

START = np.sort(np.random.default_rng(0).uniform(0, 600, 3000))
TABLE = RequestTable("root", np.full(3000, 10.0), {}, start=START)
EVERY = np.ones(3000, dtype=bool)


@pytest.mark.parametrize("share", [0.01, 0.1, 0.6])
def test_a_steady_cause_has_no_periods(share):
    random = np.random.default_rng(1)
    assert sum(stretches(TABLE, random.random(3000) < share, EVERY) is not None for _ in range(100)) <= 1


def test_a_cause_is_steady_if_it_follows_the_requests_that_it_could_strike():
    exposed = START > 400
    assert stretches(TABLE, exposed & (np.arange(3000) % 2 == 0), exposed) is None


def test_bursts_have_their_rhythm_and_irregular_ones_have_none():
    assert rhythm(stretches(TABLE, START % 60 < 5, EVERY)) == 60
    assert rhythm([(0, 1), (10, 11), (50, 51), (70, 71), (200, 201)]) is None
