import pytest
from hypothesis import given
from hypothesis import strategies as st

from delagd.sources.sampling import Request, choose

SLO = 100


def roots_of(latencies, weights=None):
    weights = weights or [1.0] * len(latencies)
    return [
        Request(f"{n:x}", "web", "GET /", "", n, *pair) for n, pair in enumerate(zip(latencies, weights, strict=True))
    ]


@pytest.mark.parametrize(
    ("slow", "healthy", "kept"),
    [(7, 5000, (7, 93)), (5000, 7, (93, 7)), (5000, 5000, (50, 50)), (0, 5000, (0, 100)), (60, 40, (60, 40))],
)
def test_the_rarer_kind_is_kept_whole_up_to_half_of_the_places(slow, healthy, kept):
    chosen = choose(roots_of([SLO + 1] * slow + [SLO] * healthy), SLO, 100)

    violations = sum(root.latency_ms > SLO for root in chosen)
    assert (violations, len(chosen) - violations) == kept


@given(st.lists(st.tuples(st.floats(0, 200), st.floats(1, 500)), max_size=80), st.integers(10, 40))
def test_each_kind_keeps_its_weight_whatever_the_order(pairs, most):
    roots = roots_of([latency for latency, _ in pairs], [weight for _, weight in pairs])

    chosen = choose(roots, SLO, most)

    assert len({root.trace_id for root in chosen}) == len(chosen) <= most
    assert sorted(choose(roots[::-1], SLO, most), key=repr) == sorted(chosen, key=repr)
    for slow in (True, False):
        before, after = (sum(r.weight for r in group if (r.latency_ms > SLO) == slow) for group in (roots, chosen))
        assert after == pytest.approx(before)
