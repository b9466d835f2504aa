"""A quick part of the benchmarks of what changed, and of what an answer tells."""

import pytest

from benchmarks import answers, answers_simulated, daemon_shop, shapes
from benchmarks.changes import incident_outcomes, shop_outcomes
from benchmarks.changes_simulated import KINDS, NO_CHANGES, is_found, is_quiet
from benchmarks.replay import replay_in
from delagd.causes import analyze
from delagd.causes import Baseline, summarize
from delagd.report.suspects import summaries
from benchmarks.shapes_simulated import SHAPES
from tests.support.needs import shared_data


def test_each_shop_fault_has_its_service_as_the_only_suspect_and_a_healthy_recording_has_none():
    shared_data("shop")
    outcomes = list(shop_outcomes())
    assert len(outcomes) == 13
    for each in outcomes:
        expected = [each.faulty] if each.faulty else []
        assert (each.name, each.suspects, each.blamed) == (each.name, expected, set(expected))


@pytest.mark.parametrize("name", answers.SHOP | answers.SHAPES)
def test_a_recording_gives_one_cause_that_tells_what_an_engineer_needs(name):
    shared_data("shop")
    assert answers.is_answered(name), [answers.told(each) for each in answers.recorded_causes(name)]


def test_the_daemon_gives_three_recorded_incidents_three_ids_and_has_no_other_news():
    shared_data("shop")
    news = [daemon_shop.news(causes) for causes in daemon_shop.play(daemon_shop.STORY)][4:]
    told = [[(each.state, each.service) for each in window] for window in news]
    orders, pricing = [("new", "orders")], [("new", "pricing")]
    assert told == [orders, [], [], [], orders, [], [], pricing]
    assert len({each.id for window in news for each in window}) == 3


def test_a_quarter_of_the_recorded_incidents():
    shared_data("incidents")
    outcomes = list(incident_outcomes(every=4))
    faults = [each for each in outcomes if each.faulty]
    assert [each.suspects[0] for each in faults] == [each.faulty for each in faults] != []
    # Three of these stretches hold delays of 30 times the usual and more, as from the end of an earlier fault.
    assert sum(bool(each.suspects) for each in outcomes) - len(faults) <= 3


@pytest.mark.parametrize("kind", KINDS)
def test_a_simulated_change_is_found_at_its_site(kind):
    assert is_found(kind, 0)


@pytest.mark.parametrize("kind", NO_CHANGES)
def test_what_is_no_change_has_no_suspect(kind):
    assert is_quiet(kind, 0)


@pytest.mark.parametrize(
    ("question", "fault"),
    [(question, fault) for question, (_, faults) in answers_simulated.CHECKS.items() for fault in faults],
)
def test_a_simulated_fault_is_told_right_against_a_baseline(question, fault):
    assert answers_simulated.is_right(question, fault, seed=1)


@pytest.mark.parametrize("times", answers_simulated.TIMES)
def test_periods_are_within_a_fiftieth_of_the_window(times):
    assert answers_simulated.period_error(times, seed=0) <= 0.02


@pytest.mark.parametrize("shape", SHAPES)
def test_the_culprit_is_right_in_each_simulated_shape(shape):
    assert [shapes.is_right(shape, seed) for seed in range(3)] == [True] * 3


def test_a_sites_usual_tail_takes_no_credit_for_an_incident_there(tmp_path):
    shared_data("shop")
    with replay_in(tmp_path, 360) as replay:
        for name in ("healthy", "healthy-2", "h"):
            views = replay.play(daemon_shop.recording(name))
        (shown,) = replay.view().last_run.result.patterns
    (tail,) = (each for each in views if not each.changed)
    assert (shown.changed, tail.state, tail.current.impact < 0.02) == (True, "known", True)
    assert tail.pattern.explanation.mechanisms == ()


def test_changes_that_make_one_cause_do_not_count_its_violations_twice():
    shared_data("shop")
    now, before = map(daemon_shop.recording, ("e", "healthy"))
    result = analyze(now, 360, baseline=Baseline([summarize(before)]))
    (suspect,) = summaries([result])
    assert len(result.changes) == 2
    assert f"{result.patterns[0].explanation.avoidable_violations} of 103 violations" in str(suspect.harms)
