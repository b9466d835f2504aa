import numpy as np
import pytest

from delagd.sources.cluster.listing import plan_listing

HOUR = 3_600_000
SPANS = 1_000_000
TARGET = 5_000
random = np.random.default_rng(0)
TRAFFIC = {
    "steady": random.integers(HOUR, size=SPANS),
    "all within five seconds": 1_234_567 + random.integers(5_000, size=SPANS),
    "a burst each minute": 60_000 * random.integers(60, size=SPANS) + random.integers(300, size=SPANS),
    "one spike": np.r_[random.integers(HOUR, size=SPANS * 9 // 10), 777_000 + random.integers(900, size=SPANS // 10)],
}


def within(starts, stretches):
    return np.concatenate([starts[slice(*np.searchsorted(starts, stretch))] for stretch in stretches])


def plan(starts, target=TARGET):
    return list(plan_listing(lambda stretches: len(within(starts, stretches)), (0, HOUR), len(starts), target))


@pytest.mark.parametrize("shape", TRAFFIC)
def test_a_plan_lists_about_the_target_and_stands_for_every_part_of_the_window(shape):
    starts = np.sort(TRAFFIC[shape])

    parts = plan(starts)

    listed = [within(starts, part.stretches) for part in parts]
    weights = np.repeat([part.weight for part in parts], [len(each) for each in listed])
    assert TARGET / 2 < len(weights) < TARGET * 5
    assert weights.sum() == pytest.approx(SPANS)
    for moment in np.quantile(starts, np.linspace(0.05, 0.95, 19)):
        estimate = weights[np.concatenate(listed) < moment].sum()
        assert estimate == pytest.approx((starts < moment).sum(), abs=SPANS / 40)
    assert plan(starts) == parts


def test_spans_within_the_target_are_all_listed():
    (part,) = plan(np.arange(TARGET))

    assert (part.stretches, part.weight) == ([(0, HOUR)], 1)


def test_spans_of_one_millisecond_are_listed_together():
    (part,) = plan(np.full(1000, 42), target=10)

    assert (part.stretches, part.spans, part.weight) == ([(42, 43)], 1000, 1)


def test_a_rough_plan_of_steady_traffic_is_one_search():
    starts = np.sort(TRAFFIC["steady"])

    (part,) = plan_listing(lambda stretches: len(within(starts, stretches)), (0, HOUR), SPANS, 1000, rough=True)

    assert (part.spans, part.spans * part.weight) == (pytest.approx(1000, rel=0.2), pytest.approx(SPANS))
