"""Above `max_requests`, a sample stands for the whole traffic."""

import pytest

from delagd.config.spans import RootSelector, SpanRules
from tests.support.reads import START_US, read, span
from tests.support.servers import span_store


@pytest.fixture(scope="module")
def busy():
    """A service with 1,200 requests of one name, 30 of another, and 1,100 that began in a browser."""
    spans = [span(n, 1, rpc="web:GET /health", start=START_US + n * 10**6) for n in range(1, 1201)]
    spans += [span(n, 1, rpc=f"web:GET /a/{n}", start=START_US + n * 10**6) for n in range(2001, 2031)]
    spans += [span(n, 1, 9, rpc="edge:GET /", start=START_US + n % 3600 * 10**6) for n in range(3001, 4101)]
    with span_store() as store:
        yield store.url, store.load("jaeger", spans)


def test_a_rare_class_of_a_busy_service_is_read_whole_though_no_query_can_name_it(busy):
    table = read(*busy, RootSelector(service="web", operation_pattern="GET /a/.*"), max_requests=40).table

    assert (len(table), table.weights) == (30, None)


def test_leaving_out_a_name_that_is_mapped_as_text_keeps_the_names_that_contain_it():
    spans = [span(n, 1, rpc="web:get", start=START_US + n * 10**6) for n in range(1, 1101)]
    spans += [span(n, 1, rpc="web:get /cart", start=START_US + n * 10**6) for n in range(2001, 2004)]
    with span_store() as store:
        index = store.load("jaeger", spans, template=False)

        table = read(store.url, index, RootSelector(service="web", operation_pattern="get /.*"), max_requests=40).table

    assert (len(table), table.weights) == (3, None)


def test_orphans_that_were_not_all_fetched_are_counted_for_the_whole_window(busy):
    assert "about 1,100 requests, 0 of them over the SLO" in read(*busy, RootSelector(service="edge")).warnings[0]


def test_orphans_are_sampled_like_any_roots_once_they_count_as_such(busy):
    table = read(*busy, RootSelector(service="edge"), rules=SpanRules(orphan_roots=True), max_requests=50).table

    assert (len(table), table.count()) == (50, pytest.approx(1100))
