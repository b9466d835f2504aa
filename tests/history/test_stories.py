"""Simulated spans through the detector and history give the ids and states that an on-call engineer expects."""

import pytest

from benchmarks.identity import score_scenario, tell
from benchmarks.identity_stories import STORIES
from benchmarks.scenarios import SYSTEMS, load_scenarios
from tests.support.needs import shared_data


@pytest.mark.parametrize("title", STORIES)
def test_a_history_is_told_as_expected(title):
    right, states = tell(STORIES[title], seed=0)
    assert right, states


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_papers_causes_keep_their_ids_and_states_over_five_windows(system):
    shared_data("scenarios")
    counts = [score_scenario(scenario, scenario.paper_slo) for scenario in load_scenarios(system, range(6))]
    assert [(each["kept"], each["changed"]) for each in counts] == [(2, 0)] * 3
