"""Above `max_requests`, a sample stands for the whole traffic."""

import numpy as np
import pytest
import urllib3

from benchmarks import volume_server
from delagd.analysis.analyze import analyze
from delagd.analysis.scores import score
from delagd.config.spans import RootSelector, SpanRules
from delagd.simulation.system import Fault
from tests.support.proxy import proxying
from tests.support.reads import SLO_MS, START_US, contents, read, span
from tests.support.servers import KINDS, span_store

REQUESTS = 30_000
STEPS = {"method": "inverted_cdf"}


def test_a_sample_estimates_the_unsampled_scores_at_the_cost_of_the_cap():
    with volume_server.replaying(REQUESTS, 4) as (url, _), proxying(url) as proxy:
        options = {"index": "jaeger-span-*", "window": volume_server.WINDOW}
        whole = read(url, **options).table
        reading = read(proxy.url, max_requests=1500, **options)
        again = read(url, max_requests=1500, **options)

    sample = reading.table
    assert contents(again) == contents(reading)
    assert (len(whole), whole.weights, len(sample)) == (REQUESTS, None, 1500)
    assert sample.count() == pytest.approx(REQUESTS)
    assert sample.count(sample.latency > SLO_MS) == pytest.approx(whole.count(whole.latency > SLO_MS))
    # The cause itself, a part of it, and a pattern that mostly matches healthy requests.
    for rpc, least in (("service0:get", 100), ("service0:get", 204), ("web:render", 5)):
        exact, estimate = (score(table, SLO_MS, table.time[rpc] >= least) for table in (whole, sample))
        assert exact.violations > 100
        assert estimate[:4] == pytest.approx(exact[:4], rel=0.1)
    exact, estimate = (analyze(table, SLO_MS).to_dict()["patterns"][0] for table in (whole, sample))
    assert estimate["culprits"][0] == exact["culprits"][0] == "service0:get"
    for figure in ("precision", "recall", "impact"):
        assert estimate[figure] == pytest.approx(exact[figure], rel=0.05)
    assert sum(len(request.documents) for request in proxy.requests) < 2 * 1500 * 4


def test_a_sample_grows_until_it_is_enough_with_exact_counts_and_no_trace_fetched_twice():
    faults, tables = (Fault({"service0:get": 200}, 0.3),), []
    latency = volume_server.pool(4, REQUESTS, faults).latency
    with volume_server.replaying(REQUESTS, 4, faults) as (url, _):
        options = {"index": "jaeger-span-*", "window": volume_server.WINDOW}
        reading = read(url, enough=lambda table: tables.append(table) or len(tables) == 4, **options)
        served = urllib3.request("GET", f"{url}/served").json()
        capped = read(url, enough=lambda table: False, max_requests=2500, **options)

    assert [len(table) for table in tables] == [2000, 4000, 8000, 16000]
    assert (reading.table is tables[-1], reading.spans, reading.cost) == (True, 4 * 16000, served)
    assert len(capped.table) == 2500
    for table in (*tables, capped.table):
        healthy = table.latency <= SLO_MS
        assert (table.count(), table.count(~healthy)) == pytest.approx((REQUESTS, np.sum(latency > SLO_MS)))
        assert np.quantile(table.latency[healthy], (0.1, 0.5, 0.9), weights=table.weights[healthy], **STEPS) == (
            pytest.approx(np.quantile(latency[latency <= SLO_MS], (0.1, 0.5, 0.9)), rel=0.01)
        )


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    """A service with 1,200 requests of one name, 30 of another, and 1,100 that began in a browser."""
    spans = [span(n, 1, rpc="web:GET /health", start=START_US + n * 10**6) for n in range(1, 1201)]
    spans += [span(n, 1, rpc=f"web:GET /a/{n}", start=START_US + n * 10**6) for n in range(2001, 2031)]
    spans += [span(n, 1, 9, rpc="edge:GET /", start=START_US + n % 3600 * 10**6) for n in range(3001, 4101)]
    with span_store("osmem", tmp_path_factory.mktemp("store")) as store:
        yield store.url, store.load("jaeger", spans)


def test_a_rare_class_of_a_busy_service_is_read_whole_though_no_query_can_name_it(busy):
    table = read(*busy, RootSelector(service="web", operation_pattern="GET /a/.*"), max_requests=40).table

    assert (len(table), table.weights) == (30, None)


@pytest.mark.parametrize("kind", KINDS)
def test_leaving_out_a_name_that_is_mapped_as_text_keeps_the_names_that_contain_it(kind, tmp_path):
    spans = [span(n, 1, rpc="web:get", start=START_US + n * 10**6) for n in range(1, 1101)]
    spans += [span(n, 1, rpc="web:get /cart", start=START_US + n * 10**6) for n in range(2001, 2004)]
    with span_store(kind, tmp_path) as store:
        index = store.load("jaeger", spans, template=False)

        table = read(store.url, index, RootSelector(service="web", operation_pattern="get /.*"), max_requests=40).table

    assert (len(table), table.weights) == (3, None)


def test_orphans_that_were_not_all_fetched_are_counted_for_the_whole_window(busy):
    assert "about 1,100 requests, 0 of them over the SLO" in read(*busy, RootSelector(service="edge")).warnings[0]


def test_orphans_are_sampled_like_any_roots_once_they_count_as_such(busy):
    table = read(*busy, RootSelector(service="edge"), rules=SpanRules(orphan_roots=True), max_requests=50).table

    assert (len(table), table.count()) == (50, pytest.approx(1100))
