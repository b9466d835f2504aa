"""Recorded and made-up changes, and what must hold of any recording."""

import pytest

from benchmarks import cases, edits, properties
from benchmarks.changes import tables
from delagd.report.suspects import summaries
from tests.support.needs import shared_data


@pytest.fixture(autouse=True)
def _needs_data():
    shared_data("changes")


@pytest.mark.parametrize("name", cases.CASES)
def test_each_case_gets_its_answer(name):
    assert cases.faults_in(name) == [], cases.told(cases.results_of(name))


@pytest.mark.parametrize("name", ["cache-miss-10", "dns-5s", "retry-storm", "spread-thin", "04", "06"])
def test_a_quantity_has_one_value_in_the_change_its_cause_and_its_service(name):
    result = max(cases.results_of(name), key=lambda each: each.violations)
    (cause,), (service,) = result.patterns, summaries([result])
    gone = cause.explanation.avoidable_violations
    assert {each.violations for each in result.changes} == {gone}
    assert f"{gone} " in service.harms[0].words
    added = [each.now_ms - each.baseline_ms for each in result.changes]
    assert cause.explanation.added_latency_ms == pytest.approx(added[0], rel=0.1)


def test_an_undecided_comparison_calls_no_cause_usual():
    (result,) = cases.results_of("tail-sampling-silent")
    assert (result.comparison, [each.changed for each in result.patterns]) == ("undecided", [None])


@pytest.mark.parametrize("seed", range(8))
def test_a_stretch_by_half_is_never_the_same(seed):
    assert properties.Trial(seed).stretched().outcome != "same"


@pytest.mark.parametrize("seed", [0, 3, 26, 37, 58])
@pytest.mark.parametrize("edit", edits.TELEMETRY_EDITS)
def test_editing_inner_spans_makes_no_suspect(edit, seed):
    assert properties.new_suspects(edit, seed) == set()


@pytest.mark.parametrize("seed", range(4))
def test_multiplying_all_weights_leaves_the_verdict(seed):
    assert len(properties.Trial(seed).verdicts_by_weight()) == 1


def test_random_halves_of_healthy_traffic_are_the_same():
    for table in tables(shared_data("live/01-healthy.jsonl.gz")).values():
        assert {properties.halves(table, seed) for seed in range(30)} == {"same"}
