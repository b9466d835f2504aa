"""Trails add up over many windows, so one that strikes without a fault would open an incident sooner or later."""

import numpy as np
import pytest

from benchmarks import kinds
from benchmarks.changes_simulated import with_call
from benchmarks.recordings import simulated_table
from delagd.causes import Baseline, examine, summarize
from delagd.model.rows import rows_of
from delagd.simulation.shop import SHOP
from delagd.simulation.system import Fault
from delagd.simulation.traffic import simulate


def struck_services(now, *before, requests):
    """Those that are struck more often than by chance, when the requests come in windows of so many."""
    baseline, counts = Baseline(map(summarize, before)), {}
    for rows in np.array_split(np.arange(100), 100 // requests):
        for trail in examine(rows_of(now, rows), 200, baseline=baseline).trails:
            excess = trail.struck.sum() - trail.chance * len(trail.struck)
            counts[trail.service, trail.kind] = counts.get((trail.service, trail.kind), 0) + excess
    return {service for (service, _), excess in counts.items() if excess > 5}


@pytest.mark.parametrize("requests", [2, 100])
@pytest.mark.parametrize(
    ("variation", "services"),
    [
        ("nothing", set()),
        ("a service is traced now", set()),
        ("steps are no longer traced", set()),
        ("a service goes dark", set()),
        ("forty steps take twice as long", {"orders"}),
        ("a path from 6% to 80%", {"orders"}),
        ("all connections are refused", {"stock"}),
    ],
)
def test_only_a_service_at_fault_is_struck_however_small_the_windows(variation, services, requests):
    assert struck_services(*kinds.tables_of(variation, 0), requests=requests) - {None} == services


@pytest.mark.parametrize(
    "variation", ["everything takes twice as long", "a zone is slow inside", "a slow tenant grows"]
)
def test_what_is_no_one_services_fault_strikes_none(variation):
    assert struck_services(*kinds.tables_of(variation, 0), requests=100) == {None}


def test_a_slower_call_that_still_ends_before_the_one_beside_it_strikes_nobody():
    shop = with_call(SHOP, "catalog:list", work_ms=150)
    now, before = (simulated_table(simulate(shop, 100, faults=faults)) for faults in ([Fault({"ads:pick": 70}, 1)], []))
    assert struck_services(now, before, requests=2) == set()
