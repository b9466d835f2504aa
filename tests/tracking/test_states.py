"""The five states, from a pattern's share of violating requests in each window."""

import numpy as np
import pytest

from delagd.config.history import TrendSettings
from delagd.tracking.impact import is_rebased
from delagd.tracking.states import Evidence, Level, Step, Usual, next_state

LETTERS = {"new": "N", "regressed": "R", "known": "k", "improved": "I", "resolved": "x"}


def told(*windows, **rules):
    past = []
    for evidence in windows:
        past.append(Step(evidence, next_state(past, evidence, TrendSettings(**rules))))
    return "".join(LETTERS[step.state] for step in past)


def story(impacts, requests=2000, **rules):
    """The search finds a pattern whenever it has any impact."""
    levels = [Level(impact, requests) for impact in impacts]
    return told(*(Evidence(level.share > 0, level, level, 1.0, 450, level.share) for level in levels), **rules)


@pytest.mark.parametrize(
    ("impacts", "expected"),
    [
        pytest.param([0.1, 0.11, 0.09, 0.1], "Nkkk", id="steady"),
        pytest.param([0.05, 0.05, 0.2, 0.2, 0.2], "NkRkk", id="a step up is reported once"),
        pytest.param([0.2, 0.2, 0.05, 0.05], "NkIk", id="a step down is reported once"),
        pytest.param([0.02, 0.06, 0.18, 0.5], "NRRR", id="it keeps growing"),
        pytest.param([0.2, 0.2, 0.05, 0.2, 0.2], "NkIkk", id="one good window makes the next no regression"),
        pytest.param([0.2, 0.2, 0.05, 0.05, 0.05, 0.2], "NkIkkR", id="a relapse"),
        pytest.param([0.1, 0.1, 0, 0, 0, 0], "NkIIxx", id="it resolves after three quiet windows"),
        pytest.param([0.1, 0, 0, 0, 0.1, 0.1], "NIIxRk", id="it returns"),
        pytest.param([0.1, 0.1, 0, 0, 0.1, 0.1], "NkIIRk", id="it returns before it has resolved"),
    ],
)
def test_states_follow_the_impact(impacts, expected):
    assert story(impacts) == expected


def test_a_change_within_sampling_noise_is_none():
    assert story([0.05, 0.05, 0.1], requests=100) == "Nkk"
    assert story([0.05, 0.05, 0.1], requests=2000) == "NkR"


def test_a_small_change_is_none_however_certain():
    assert story([0.1, 0.1, 0.12], requests=10**7) == "Nkk"


def test_the_thresholds_can_be_set():
    assert story([0.1, 0.1, 0.12], requests=10**7, min_change=0.1) == "NkR"
    assert story([0.05, 0.05, 0.1], requests=100, significance=1) == "NkR"
    assert story([0.1, 0], resolve_after=1) == "Nx"


def test_a_rare_cause_resolves_only_when_it_would_have_shown():
    assert story([0.01] * 3 + [0] * 6, requests=200) == "Nkkkkkkxx"


def test_slow_growth_is_noticed():
    assert "R" in story([0.05 * 1.08**window for window in range(12)], requests=10_000)


@pytest.mark.parametrize(("requests", "impact"), [(300, 0.05), (2000, 0.02), (2000, 0.3)])
def test_sampling_noise_alone_changes_under_one_state_in_a_hundred(requests, impact):
    random = np.random.default_rng(0)
    states = "".join(story(random.binomial(requests, impact, 40) / requests, requests) for _ in range(25))
    assert sum(map(states.count, "RIx")) < 0.01 * len(states)


def test_a_cause_that_always_wavers_is_not_news_each_time_but_a_real_rise_is():
    impacts = [*0.1 * np.random.default_rng(0).lognormal(0, 0.25, 300), 0.5]
    states = story(impacts, requests=100_000)
    assert sum(map(states[10:].count, "RI")) < 0.05 * len(states)
    assert states[-1] == "R"


def seen(impact, own_impact=None, violating=0.3, *, found=True, rebased=False):
    own = Level(impact if own_impact is None else own_impact, 2000)
    return Evidence(found, Level(impact, 2000), own, 1.0, 450, violating, rebased)


def test_a_wording_that_alone_moves_the_impact_is_no_news_and_the_baseline_for_what_follows():
    assert told(seen(0.05), seen(0.05), seen(0.15, rebased=True), seen(0.15), seen(0.3)) == "NkkkR"


@pytest.mark.parametrize(
    ("now", "former_impact", "expected"),
    [
        pytest.param(seen(0.15), 0.05, True, id="only the wording is wider"),
        pytest.param(seen(0.15, violating=0.4), 0.05, False, id="the cause has spread beyond the former wording"),
        pytest.param(seen(0.15), 0.14, False, id="it has grown while another went"),
        pytest.param(seen(0.05), 0.0, False, id="its bounds have drifted"),
    ],
)
def test_a_change_is_put_down_to_the_wording_only_if_nothing_else_shows_it(now, former_impact, expected):
    assert is_rebased(now, former_impact, Usual(0.05, 0.05, 1.0, 0.3)) is expected


def test_a_pattern_whose_requests_stayed_slow_while_it_was_resolved_does_not_regress():
    claimed_by_others = [seen(0.1, 0.0, found=False)] * 3
    assert told(seen(0.1), *claimed_by_others, seen(0.1)) == "Nkkxk"
    assert told(seen(0.1), *claimed_by_others, seen(0.1, violating=0.5)) == "NkkxR"
