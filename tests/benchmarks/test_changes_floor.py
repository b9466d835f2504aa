"""A quick part of the benchmarks of what changed, and of what an answer tells."""

import pytest

from benchmarks import answers, answers_simulated, shapes
from benchmarks.changes import SHOP_ROOT, incident_outcomes, shop_outcomes, tables
from benchmarks.changes_simulated import KINDS, NO_CHANGES, is_found, is_quiet
from benchmarks.shapes_simulated import SHAPES
from delagd.causes import Baseline, analyze, summarize
from delagd.report.suspects import summaries
from tests.support.needs import shared_data


def test_each_shop_fault_has_its_service_as_the_only_suspect_and_a_healthy_recording_has_none():
    shared_data("shop")
    outcomes = list(shop_outcomes())
    assert len(outcomes) == 13
    for each in outcomes:
        expected = [each.faulty] if each.faulty else []
        assert (each.name, each.suspects) == (each.name, expected)


@pytest.mark.parametrize("name", answers.SHOP | answers.SHAPES)
def test_a_recording_gives_one_cause_that_tells_what_an_engineer_needs(name):
    shared_data("shop")
    assert answers.is_answered(name), [answers.told(each) for each in answers.recorded_causes(name)]


def test_the_recorded_incidents():
    shared_data("incidents")
    outcomes = list(incident_outcomes())
    assert sum(each.suspects[:1] == [each.faulty] for each in outcomes if each.faulty) >= 24
    # These stretches hold delays of 30 times the usual and more, as from the end of an earlier fault.
    assert sum(bool(each.suspects) for each in outcomes if not each.faulty) <= 3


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


def test_changes_that_make_one_cause_do_not_count_its_violations_twice():
    shared_data("shop")
    now, before = (tables(shared_data(f"shop/{each}.jsonl.gz"))[SHOP_ROOT] for each in ("e", "healthy"))
    result = analyze(now, 360, baseline=Baseline([summarize(before)]))
    (suspect,) = summaries([result])
    assert len(result.changes) == 2
    assert f"{result.patterns[0].explanation.avoidable_violations} of 103 violations" in str(suspect.harms)
