"""Requests through the detector and history give the ids and states that an on-call engineer expects."""

import pytest

from benchmarks.identity import EDITS, count_steady, follow_scenario, tell
from benchmarks.identity_stories import STORIES
from benchmarks.scenarios import SYSTEMS, load_scenarios
from tests.support.needs import shared_data


@pytest.mark.parametrize(
    "title",
    [
        "it returns with another delay",
        "it grows into an outage",
        "another, in its parent",
        "it spreads from one version to all",
        "it spreads from pod to version",
        "two RPCs that violate only together",
        "extra queries and a slow network",
        "a small, far slower cause joins it in the same RPC",
    ],
)
def test_a_history_is_told_as_expected(title):
    """`python -m benchmarks.identity stories` tells them all."""
    right, states = tell(STORIES[title], seed=0)
    assert right, states


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_papers_causes_keep_their_ids_and_states_over_five_windows(system):
    shared_data("scenarios")
    counts = [count_steady(follow_scenario(each, each.paper_slo)) for each in load_scenarios(system, range(6))]
    assert [(each["kept"], each["changed"]) for each in counts] == [(2, 0)] * 3


@pytest.mark.parametrize("system", SYSTEMS)
def test_one_of_the_papers_causes_is_fixed_and_returns_while_the_other_stays_known(system):
    shared_data("scenarios")
    scenario, (kept, _) = next(load_scenarios(system)), EDITS["is fixed and returns"]
    assert follow_scenario(scenario, scenario.paper_slo, kept).of_causes() == ["NkIIx.Rk", "Nkkkkkkk"]
