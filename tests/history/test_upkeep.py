"""History stays bounded, and a wrong clock loses none of it."""

import pytest

from benchmarks.deployment import DAY, HOUR, Fault, minute_of, request_class
from delagd.config.history import HistorySettings
from delagd.daemon.rounds import Rounds
from delagd.history.reading import read_class
from delagd.model.duration import Duration
from tests.support.stored import causes, spans

YEAR = 365 * DAY


def ends(deployment):
    return [minute_of(each.window_end) for each in deployment.view().windows]


def sums(deployment):
    view = deployment.view()
    return [
        [sum(getattr(each, column) for each in rows) for column in ("requests", "violations")]
        for rows in (view.windows, *(each.observations for each in view.patterns))
    ]


def days_later(deployment):
    deployment.every(12 * HOUR)
    deployment.minute = 12 * HOUR
    deployment.play(2.5 * DAY)


def test_old_windows_are_rolled_up_into_hours_with_their_counts_and_their_news(deploy):
    deployment = deploy(Fault("orders", 40, 70, share=0.3), rates={"home": 15}, minutes=10)
    incidents, before = deployment.play(2 * HOUR), sums(deployment)
    deployment.traffic.rates = {"home": 0.1}
    days_later(deployment)
    view = deployment.view()
    assert ends(deployment)[:3] == [60, 120, DAY]
    assert [
        sum(each.requests for each in view.windows[:2]),
        sum(each.violations for each in view.windows[:2]),
    ] == before[0]
    assert (sums(deployment)[1:], causes(deployment)) == (before[1:], {("orders", True): "Nx"})
    assert view.patterns[0].observations[0].f1 == pytest.approx(1, abs=0.05)
    assert deployment.incidents() == incidents


def test_a_backfill_skips_what_is_rolled_up_and_fills_its_gaps(deploy):
    deployment = deploy(rates={"home": 1}, minutes=10)
    deployment.play(20)
    deployment.minute = 30
    deployment.play(HOUR)
    days_later(deployment)
    assert ends(deployment)[:2] == [20, 60]
    deployment.every(10)
    assert deployment.backfill(0, HOUR) == {"skipped": 5, "stored": 1}
    deployment.backfill(0, HOUR, force=True)
    deployment.play(deployment.minute + 10)
    assert ends(deployment)[:2] == [60, DAY]
    assert deployment.view().windows[0].requests == len(deployment.traffic.requests("home", 0, HOUR).start)


def test_only_the_last_hours_of_evidence_are_kept(deploy):
    deployment = deploy(rates={"home": 5}, minutes=30)
    deployment.play(10 * HOUR)
    with deployment.history.reading() as connection:
        assert connection.execute("SELECT count(*) FROM journal WHERE service = 'orders'").fetchone() == (6,)


def test_retention_drops_windows_causes_and_removed_classes_and_keeps_incidents(deploy, tmp_path):
    history = HistorySettings(path=tmp_path / "delagd.db", retention=Duration(minutes=5))
    deployment = deploy(Fault("orders", 2, 4, share=0.4), rates={"home": 200, "removed": 200}, history=history)
    deployment.play(8)
    deployment.configure(classes=(request_class("home"),))
    assert spans(deployment.play(15)) == [("orders", 2, 4)]
    assert (ends(deployment), causes(deployment)) == ([11, 12, 13, 14, 15], {})
    with deployment.history.reading() as connection:
        assert connection.execute("SELECT name FROM classes").fetchall() == [("home",)]


@pytest.mark.parametrize("ahead", [5 * HOUR, YEAR], ids=["five hours", "a year"])
def test_a_clock_that_was_ahead_loses_and_hides_nothing(deploy, ahead):
    deployment = deploy(Fault("orders", 4, share=0.4), silences=[(HOUR, 2 * YEAR)])
    incidents, before = deployment.play(6), deployment.view()
    deployment.minute += ahead
    Rounds(deployment.runner).play()
    assert len(ends(deployment)) > len(before.windows)
    deployment.minute = 6
    Rounds(deployment.runner).play()
    after = deployment.view()
    assert (after.windows, after.patterns, after.last_run) == (before.windows, before.patterns, before.last_run)
    assert deployment.incidents() == incidents
    assert deployment.play(7)[0].requests > incidents[0].requests


def test_nor_does_it_if_the_spans_clocks_were_ahead_as_well(deploy):
    deployment = deploy(Fault("orders", 4, 6, share=0.4), Fault("orders", 12, 20))
    deployment.play(10)
    deployment.minute += YEAR
    deployment.play(deployment.minute + 2)
    deployment.minute = 10
    assert spans(deployment.play(14)) == [("orders", 4, 6), ("orders", 12, None)]
    settings = deployment.status.settings
    with deployment.history.reading() as connection:
        stored = read_class(connection, settings.classes[0], settings.trends, None)
    assert (len(stored.windows), minute_of(stored.last_run.window.end)) == (16, 14)
