import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from delagd.config.spans import SpanRules
from delagd.sources.sampling import Request, choose, enlarge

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


@given(st.lists(st.tuples(st.floats(0, 200), st.floats(1, 500)), max_size=80), st.integers(10, 40))
def test_a_growing_sample_keeps_its_requests_and_each_kind_its_weight(pairs, most):
    roots, sample = roots_of([latency for latency, _ in pairs], [weight for _, weight in pairs]), []

    for size in (most, 2 * most, 8 * most):
        earlier, sample = sample, enlarge(sample, roots, SLO, size, SpanRules())

        assert {root.trace_id for root in earlier} <= {root.trace_id for root in sample}
        assert len({root.trace_id for root in sample if root.weight > 0}) == len(sample) <= size
        for slow in (True, False):
            before, after = (sum(r.weight for r in group if (r.latency_ms > SLO) == slow) for group in (roots, sample))
            assert after == pytest.approx(before)
    assert sorted(sample, key=repr) == sorted(roots, key=repr)


def test_a_sample_that_grows_from_another_list_weighs_its_requests_alike():
    traffic = roots_of([n / 100 for n in range(6000)])
    thirds, halves = ([replace(root, weight=step) for root in traffic[::step]] for step in (3, 2))

    sample = enlarge(enlarge([], thirds, SLO, 100, SpanRules()), halves, SLO, 300, SpanRules())

    assert [root.weight for root in sample] == pytest.approx([20] * 300, rel=0.07)
