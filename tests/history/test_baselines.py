"""The baseline that the daemon keeps, through a real history file."""

import shutil
from pathlib import Path

import pytest

from benchmarks.deployment import DAY, HOUR, Fault, at
from delagd.config.history import BaselineSettings, HistorySettings
from delagd.daemon.rounds import Rounds
from delagd.history.baselines import stored_baseline
from delagd.model.duration import Duration
from delagd.model.window import Window
from tests.support.stored import causes, command, spans


def baseline(deployment):
    settings = deployment.status.settings
    return stored_baseline(settings, settings.classes[0], Window(at(deployment.minute), at(deployment.minute + 1)))


def result(deployment):
    return deployment.view().last_run.result


def test_a_new_installations_first_answer_has_a_baseline_from_before_the_incident(deploy):
    deployment = deploy(Fault("orders", 4 * HOUR), rates={"home": 5}, minutes=HOUR, baseline=BaselineSettings())
    deployment.minute = 14 * HOUR
    Rounds(deployment.runner).play()
    assert (causes(deployment), len(deployment.view().windows)) == ({("orders", True): "N"}, 1)


def test_earlier_windows_that_are_read_late_unmask_an_incident_that_passed_for_usual(deploy):
    deployment = deploy(Fault("orders", 10))
    deployment.minute = 12
    assert deployment.play(15) == []
    deployment.configure(baseline=BaselineSettings())
    deployment.runner.read_earlier(Window(at(15), at(16)))
    assert spans(deployment.play(16)) == [("orders", 15, None)]


def test_a_quiet_class_gets_its_baseline_from_many_windows_and_it_goes_on_growing(deploy):
    deployment = deploy(rates={"home": 2}, minutes=2)
    deployment.play(2 * HOUR)
    assert (result(deployment).comparison, baseline(deployment).requests > 150) == ("undecided", True)
    deployment.play(4 * HOUR)
    assert baseline(deployment).requests > 380


def test_a_baseline_is_at_most_six_profiles(deploy):
    deployment = deploy(rates={"home": 5}, minutes=HOUR)
    deployment.play(2 * DAY)
    assert len(baseline(deployment).windows) == 6


def test_a_short_incident_keeps_its_long_window_out_of_the_baseline(deploy):
    deployment = deploy(Fault("orders", 130, 131, 80), minutes=HOUR)
    deployment.play(2 * HOUR)
    before = baseline(deployment).requests
    deployment.play(3 * HOUR)
    assert baseline(deployment).requests == before


def test_a_change_that_lasts_becomes_usual_and_keeps_its_id(deploy):
    lasting = BaselineSettings(usual_after=Duration(hours=6), read_earlier=False)
    faults = Fault("orders", 2 * HOUR, share=0.3), Fault("pricing", 6 * HOUR, share=0.2)
    deployment = deploy(*faults, rates={"home": 10}, minutes=HOUR, baseline=lasting)
    deployment.play(8 * HOUR)
    ids = {each.service: each.id for each in deployment.view().patterns if each.changed}
    usual, younger = deployment.play(10 * HOUR)
    assert (usual.accepted, usual.end is None, younger.service, younger.end) == (True, False, "pricing", None)
    assert [each.service for each in result(deployment).changes] == ["pricing"]
    assert {each.id: each.changed for each in deployment.view().patterns} == {
        ids["orders"]: False,
        ids["pricing"]: True,
    }


def test_accepting_a_change_ends_it_at_once_and_a_further_one_is_news(deploy, tmp_path):
    deployment = deploy(Fault("orders", 5, added_ms=300), Fault("orders", 12, added_ms=900))
    (incident,) = deployment.play(8)
    printed = command(tmp_path, "accept").stdout.splitlines()
    assert printed[0].startswith("home: accepted as usual: orders")
    assert printed[1].startswith(f"incident {incident.id} has ended: ")
    assert (causes(deployment), result(deployment).changes) == ({("orders", False): "Nkk"}, ())
    assert command(tmp_path, "accept").stdout == "home: no change to accept\n"
    assert [(each.accepted, each.id) for each in deployment.play(12)] == [(True, incident.id)]
    assert spans(deployment.play(14)) == [("orders", 5, 8), ("orders", 12, None)]


def test_accepting_a_change_that_came_in_steps_accepts_the_last_step(deploy, tmp_path):
    deployment = deploy(Fault("orders", 5, added_ms=200), Fault("orders", 9, added_ms=900))
    deployment.play(10)
    command(tmp_path, "accept")
    assert (spans(deployment.play(14)), result(deployment).comparison) == ([("orders", 5, 10)], "same")


def test_reading_an_accepted_window_again_does_not_undo_that(deploy, tmp_path):
    deployment = deploy(Fault("orders", 5))
    deployment.play(8)
    command(tmp_path, "accept")
    deployment.backfill(7, 8, force=True)
    assert (spans(deployment.play(12)), result(deployment).comparison) == ([("orders", 5, 8)], "same")


def test_an_incident_that_is_accepted_for_one_class_goes_on_in_the_others(deploy, tmp_path):
    deployment = deploy(Fault("orders", 5), rates={"a": 100, "b": 100})
    deployment.play(7)
    assert "goes on in other classes" in command(tmp_path, "accept", "--class", "a", names="ab").stdout
    assert spans(deployment.play(11)) == [("orders", 5, None)]


def test_there_is_nothing_to_accept_without_history_or_traffic(deploy, tmp_path):
    assert "there is no history" in command(tmp_path, "accept").stderr
    deploy(silences=[(3, 9)]).play(4)
    assert "nothing accepted" in command(tmp_path, "accept").stdout


def test_an_incident_that_history_began_with_is_news_when_it_returns(deploy):
    assert spans(deploy(Fault("orders", 0, 5), Fault("orders", 25)).play(27)) == [("orders", 25, None)]


@pytest.mark.parametrize("minutes", [HOUR, 20])
def test_a_rush_hour_is_news_on_two_days_and_then_only_what_is_worse(deploy, minutes):
    rush = [Fault("orders", day * DAY + 120, day * DAY + 180, 250) for day in range(4)]
    nights = [(day * DAY + 240, (day + 1) * DAY) for day in range(4)]
    worse = Fault("orders", 3 * DAY + 140, 3 * DAY + 150, 900)
    deployment = deploy(*rush, worse, rates={"home": 15}, silences=nights, minutes=minutes)
    for day in range(4):
        deployment.minute = day * DAY
        incidents = deployment.play(day * DAY + 240)
    assert spans(incidents) == [
        ("orders", 120, 180),
        ("orders", DAY + 120, DAY + 180),
        ("orders", worse.start, worse.end),
    ]


def test_a_creep_that_no_day_shows_is_caught_against_the_oldest_windows(deploy):
    creep = Fault("pricing", 2 * DAY, 9 * DAY, 60, growing=True)
    (incident,) = deploy(creep, rates={"home": 1}, minutes=6 * HOUR).play(8 * DAY)
    assert (incident.service, incident.end) == ("pricing", None)


def test_a_short_retention_does_not_make_an_incident_the_baseline(deploy, tmp_path):
    history = HistorySettings(path=tmp_path / "delagd.db", retention=Duration(minutes=2))
    deployment = deploy(Fault("orders", 3), history=history)
    assert (spans(deployment.play(10)), causes(deployment)) == ([("orders", 3, None)], {("orders", True): "kk"})


def test_the_stored_baseline_can_be_read_beside_a_writer(deploy):
    deployment = deploy(Fault("orders", 2))
    assert baseline(deployment) is None
    deployment.play(4)
    with deployment.history.writing():
        assert baseline(deployment).requests == len(deployment.traffic.requests("home", 0, 2).start)


def test_a_released_file_is_migrated_by_no_reader(deploy, tmp_path):
    (folder := tmp_path / "old").mkdir()
    path = Path(shutil.copy(Path(__file__).parents[1] / "fixtures" / "v2" / "delagd.db", folder))
    deployment, before = deploy(), path.read_bytes()
    deployment.configure(history=HistorySettings(path=path))
    assert baseline(deployment) is None
    assert "from an older delagd" in command(folder, "accept").stderr
    assert path.read_bytes() == before


@pytest.mark.parametrize("column", ["blocks SET profile", "journal SET watch"])
def test_damaged_contents_fail_the_run_with_a_message(deploy, column):
    deployment = deploy()
    deployment.play(2)
    with deployment.history.writing() as connection:
        connection.execute(f"UPDATE {column} = x'00'")
    assert deployment.backfill(2, 3) == {"failed": 1}
    assert "restore a backup" in deployment.view().tally.last_failure.message
