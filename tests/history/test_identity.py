"""Which stored pattern a found one is, with wordings chosen by the test rather than by the search."""

import numpy as np

from delagd.analysis.analyze import evaluate
from delagd.history.identity import Tracked, identify
from delagd.history.states import Usual
from delagd.model.predicates import TimeRange
from delagd.model.table import RequestTable

SLO_MS = 200
PLACES = np.arange(1000)


def window(pricing=400, db=0):
    """`cart` calls `pricing`. The first tenth of the requests have the delay in pricing, the second that in db."""
    random = np.random.default_rng(0)
    times = {"pricing": random.uniform(10, 20, 1000) + pricing * (PLACES < 100)}
    times["cart"] = times["pricing"] + 10
    times["db"] = random.uniform(10, 20, 1000) + db * (PLACES // 100 == 1)
    times["all"] = times["cart"] + times["db"]
    return RequestTable("web", times["all"] + 50, times)


def over(rpc, low, high=None):
    return (TimeRange(rpc, low, high),)


def causes(before, stored, now, found, resolved=()):
    """By id, or under None if new, the wording that each cause goes on with."""
    earlier = evaluate(before, SLO_MS, list(stored.values())).patterns
    tracked = [
        Tracked(
            name,
            pattern,
            name not in resolved,
            Usual(pattern.impact, pattern.impact, pattern.precision, pattern.impact),
        )
        for name, pattern in zip(stored, earlier, strict=True)
    ]
    return [
        (cause.id, cause.predicates) for cause in identify(now, SLO_MS, evaluate(now, SLO_MS, found).patterns, tracked)
    ]


def test_a_cause_worded_through_its_parent_keeps_its_id_and_its_wording():
    assert causes(window(), {"a": over("pricing", 200)}, window(), [over("cart", 215)]) == [("a", over("pricing", 200))]


def test_a_resolved_cause_that_returns_through_its_parent_has_its_old_id():
    found = [over("cart", 215)]
    assert causes(window(), {"a": over("pricing", 200)}, window(), found, resolved=["a"]) == [("a", found[0])]


def test_bounds_that_no_longer_fit_are_replaced():
    for delay in (385, 180):
        found = [over("pricing", 100)]
        assert causes(window(), {"a": over("pricing", 400)}, window(delay), found) == [("a", found[0])]


def test_another_cause_gets_another_id():
    assert causes(window(), {"a": over("pricing", 200)}, window(0, 400), [over("db", 200)]) == [(None, over("db", 200))]


def test_two_causes_that_the_search_merges_stay_apart():
    stored, both = {"a": over("pricing", 200), "b": over("db", 200)}, window(400, 400)
    assert dict(causes(both, stored, both, [over("all", 300)])) == stored


def test_a_cause_that_the_search_splits_stays_one():
    halves = [over("pricing", 200, 415), over("pricing", 415)]
    assert causes(window(), {"a": over("pricing", 200)}, window(), halves) == [("a", over("pricing", 200))]


def test_a_second_cause_within_a_wide_wording_is_new_and_the_first_keeps_its_id():
    found = [over("db", 200), over("pricing", 200)]
    assert causes(window(), {"a": over("all", 300)}, window(400, 900), found) == [("a", found[1]), (None, found[0])]
