"""Which stored pattern a found one is, with wordings chosen by the test rather than by the search."""

import numpy as np

from delagd.analysis.analyze import evaluate
from delagd.model.predicates import TimeRange
from delagd.model.table import RequestTable
from delagd.tracking.candidates import Tracked
from delagd.tracking.identity import identify
from delagd.tracking.states import Usual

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
    violating = float(np.mean(before.latency > SLO_MS))
    tracked = [
        Tracked(
            name,
            pattern,
            name not in resolved,
            Usual(pattern.impact, pattern.impact, pattern.precision, violating),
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


def test_a_far_slower_cause_within_a_steady_pattern_is_new():
    now = window()
    now.time["pricing"][:15] += 3000
    now.latency[:15] += 3000
    slower = over("pricing", 2000)
    assert causes(window(), {"a": over("pricing", 200)}, now, [slower]) == [(None, slower)]
    both = [over("pricing", 200, 2000), slower]
    assert causes(window(), {"a": over("pricing", 200)}, now, both) == [("a", both[0]), (None, slower)]


def tail(extra=0):
    """Three RPCs add up to a tail with no sharp cause. `extra` slows a fourth in every twentieth request."""
    random = np.random.default_rng(0)
    times = {rpc: random.uniform(0, 90, 1000) for rpc in "xyz"} | {"db": 1.0 + extra * (PLACES % 20 == 0)}
    return RequestTable("web", sum(times.values()), times)


def test_another_cut_of_a_steady_tail_is_no_new_cause_but_a_cause_beside_it_is():
    stored, cut = {"a": over("x", 60) + over("y", 60)}, over("x", 70) + over("z", 60)
    assert causes(tail(), stored, tail(), [cut]) == list(stored.items())
    assert dict(causes(tail(), stored, tail(100), [cut, over("db", 50)])) == stored | {None: over("db", 50)}


def test_a_steady_wording_is_not_given_up_for_a_vaguer_one():
    stored = {"a": over("x", 60) + over("y", 60)}
    assert causes(tail(), stored, tail(), [over("x", 40)]) == list(stored.items())


def test_a_cause_that_returns_takes_its_own_id_though_a_slight_open_pattern_matches_it_too():
    before = window()
    before.time["cart"][:97] = 20
    stored = {"slight": over("cart", 200), "own": over("pricing", 200)}
    found = [over("pricing", 300)]
    assert causes(before, stored, window(), found, resolved=["own"]) == [("own", found[0])]


def test_a_newcomer_that_takes_over_the_stored_wording_does_not_take_the_id():
    """Both causes slow `cart`. The search now tells the old one by another of its symptoms."""

    def shop(newcomer):
        old, new = PLACES < 100, newcomer & (PLACES // 100 == 1)
        times = {"cart": 10.0 + 200 * old + 400 * new, "db": 10.0 + 200 * old}
        return RequestTable("web", times["cart"] + times["db"], times)

    found = [over("cart", 300), over("db", 100)]
    assert causes(shop(False), {"a": over("cart", 100)}, shop(True), found) == [("a", found[1]), (None, found[0])]
