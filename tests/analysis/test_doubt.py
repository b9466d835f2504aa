import numpy as np
import pytest

from delagd.analysis.doubt import is_settled
from delagd.model.table import RequestTable


@pytest.mark.parametrize(
    ("slow", "slow_weight", "healthy", "settled"),
    [(50, 1, 1000, True), (500, 2, 1000, False), (1000, 2, 1000, True), (1000, 20, 1000, False), (50, 1, 100, False)],
    ids=["all violations read", "too few read", "enough read", "a troubled window needs more", "too few healthy"],
)
def test_a_sample_is_enough_once_no_cause_can_hide_in_the_rest(slow, slow_weight, healthy, settled):
    latency, weights = np.repeat([500.0, 50.0], [slow, healthy]), np.repeat([slow_weight, 100.0], [slow, healthy])
    assert is_settled(RequestTable("root", latency, {}, weights=weights), 100) is settled
