"""Windows that come twice, in parts or out of order leave the incidents as one read in order would."""

from dataclasses import replace

import pytest

from benchmarks.deployment import DAY, HOUR, Fault
from tests.support.stored import spans

FAULTS = Fault("orders", 6.5, 10, share=0.5), Fault("orders", 15, share=0.5)


def totals(incidents):
    return [(each.service, each.start, each.end, pytest.approx(each.requests, rel=0.02)) for each in incidents]


def test_forcing_the_same_windows_changes_nothing(deploy):
    deployment = deploy(*FAULTS)
    before = deployment.play(18)
    assert deployment.backfill(0, 18, force=True) == {"stored": 18}
    after = deployment.incidents()
    assert ([each.id for each in after], totals(after)) == ([each.id for each in before], totals(before))


@pytest.mark.parametrize("late", [(6, 8), (8, 10), (14, 18)], ids=["its start", "its end", "an open one"])
def test_late_spans_are_counted_once(deploy, late):
    deployment = deploy(*FAULTS)
    deployment.play(late[0])
    deployment.traffic.arrived = 0.25
    deployment.play(late[1])
    deployment.traffic.arrived = 1
    before = deployment.play(18)
    deployment.backfill(*late, force=True)
    assert totals(deployment.incidents()) == totals(deploy(*FAULTS).play(18)) != totals(before)
    assert [each.id for each in deployment.incidents()] == [each.id for each in before]


def test_a_window_that_was_passed_over_is_counted_when_it_comes(deploy):
    deployment = deploy(*FAULTS)
    deployment.play(7)
    deployment.minute = 9
    deployment.play(18)
    deployment.backfill(0, 18)
    assert totals(deployment.incidents()) == totals(deploy(*FAULTS).play(18))


def test_classes_that_come_one_by_one_share_the_incident(deploy):
    rates = {"a": 120, "b": 60}
    deployment = deploy(*FAULTS, rates=rates)
    whole = deployment.runner
    for name in rates:
        deployment.runner = replace(whole, takes=name.__eq__)
        deployment.backfill(0, 18)
    assert totals(deployment.incidents()) == totals(deploy(*FAULTS, rates=rates).play(18))


def test_an_incident_that_a_new_read_does_not_show_is_withdrawn(deploy):
    deployment = deploy(FAULTS[0])
    assert len(deployment.play(14)) == 1
    deployment.traffic.faults = ()
    deployment.backfill(0, 14, force=True)
    assert deployment.incidents() == []


def test_a_backfill_of_earlier_days_leaves_the_open_incident_alone(deploy):
    deployment = deploy(Fault("orders", 5, 20), Fault("orders", DAY + 5))
    deployment.minute = DAY
    (present,) = deployment.play(DAY + 8)
    deployment.backfill(0, 10)
    assert spans(deployment.incidents()) == [("orders", 5, 10), ("orders", DAY + 5, None)]
    deployment.backfill(10, 25)
    past, still = deployment.incidents()
    assert (spans([past]), still) == ([("orders", 5, 20)], present)


@pytest.mark.parametrize("forced", [(0, 10), (3, 4), (2, 8)])
def test_forcing_windows_whose_evidence_is_gone_counts_nothing_twice(deploy, forced):
    deployment = deploy(Fault("orders", 90, 200), Fault("pricing", 270), rates={"home": 20}, minutes=HOUR)
    before = deployment.play(10 * HOUR)
    deployment.backfill(forced[0] * HOUR, forced[1] * HOUR, force=True)
    assert totals(deployment.incidents()) == totals(before)
    past, present = deployment.play(11 * HOUR)
    assert (past.id, present.id, present.end) == (before[0].id, before[1].id, None)
    assert present.requests == deployment.traffic.requests("home", 0, 11 * HOUR).struck[1].sum()


def test_forcing_old_windows_that_have_grown_corrects_their_incident(deploy):
    deployment = deploy(Fault("orders", 90, 200), rates={"home": 40}, minutes=HOUR, arrived=0.5)
    (before,) = deployment.play(10 * HOUR)
    deployment.traffic.arrived = 1
    deployment.backfill(0, 5 * HOUR, force=True)
    (after,) = deployment.incidents()
    assert (after.id, after.requests) == (before.id, deployment.traffic.requests("home", 0, 300).struck[0].sum())
