"""The baseline that the daemon keeps, through a real history file."""

import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from benchmarks.replay import HOUR, replay_in, window_at
from delagd.cli.main import cli
from delagd.config.history import BaselineSettings, HistorySettings
from delagd.daemon.job import perform
from delagd.daemon.runner import Runner
from delagd.history.baselines import stored_baseline
from delagd.history.export import history_document
from delagd.model.duration import Duration
from tests.support.hours import SLO_MS, hour, hours, told
from tests.support.installed import write_config


@pytest.fixture
def replay(tmp_path):
    with replay_in(tmp_path, SLO_MS) as replay:
        yield replay


def play(replay, story, start=0):
    assert replay.backfill(hours("_" * start + story), range(start, start + len(story))).keys() == {"stored"}
    return told(replay)


def command(folder, *arguments):
    config = write_config(folder, classes=[{"name": "home", "root": {"service": "web"}, "slo": f"{SLO_MS}ms"}])
    return CliRunner().invoke(cli, [*arguments, "-c", str(config)], catch_exceptions=False)


def test_a_new_installations_first_answer_has_a_baseline_from_before_the_incident(replay):
    replay.now += 14 * HOUR
    Runner(replay.status, hours("...." + "c" * 10)).catch_up(replay.status.settings.classes[0], perform)
    assert (told(replay), len(replay.view().windows)) == ({"cart": (True, "N")}, 1)


def test_reading_earlier_windows_can_be_turned_off_and_the_log_says_that_there_is_no_baseline(replay, caplog):
    caplog.set_level("INFO")
    replay.configure(baseline=BaselineSettings(read_earlier=False))
    replay.backfill(source := hours("..d"), [2])
    assert (source.asked, told(replay)) == ([2], {"db": (None, "N")})
    assert "no earlier window gives a baseline" in caplog.text


def test_an_incident_stays_changed_until_it_has_lasted_and_keeps_its_id_when_it_becomes_usual(replay):
    replay.configure(baseline=BaselineSettings(usual_after=Duration(hours=6)))
    assert play(replay, "..dddddd") == {"db": (True, "Nkkkkk")}
    assert play(replay, "dd", start=8) == {"db": (False, "Nkkkkkkk")}
    assert replay.view().last_run.result.changes == ()


def test_accepting_a_change_ends_it_at_once_and_a_further_one_is_news(replay, tmp_path):
    play(replay, "..cc")
    assert command(tmp_path, "accept").stdout.startswith("home: accepted as usual: ")
    assert (told(replay), replay.view().last_run.result.changes) == ({"cart": (False, "Nk")}, ())
    assert command(tmp_path, "accept").stdout == "home: no change to accept\n"
    assert play(replay, "c", start=4) == {"cart": (False, "Nkk")}
    play(replay, "C", start=5)
    assert [(view.changed, view.state) for view in replay.view().patterns] == [(True, "new"), (False, "known")]


def test_accepting_a_change_that_came_in_steps_accepts_the_last_step(replay, tmp_path):
    play(replay, "..cccC")
    command(tmp_path, "accept")
    play(replay, "C", start=6)
    assert replay.view().last_run.result.changes == ()


def test_there_is_nothing_to_accept_without_history_or_traffic(tmp_path):
    assert "there is no history" in command(tmp_path, "accept").stderr
    with replay_in(tmp_path, SLO_MS) as replay:
        play(replay, ".c_")
    assert "nothing accepted" in command(tmp_path, "accept").stdout


def test_an_incident_that_history_began_with_is_news_when_it_returns(replay):
    assert play(replay, "dd....d") == {"db": (True, "NkIIxR")}


def test_a_rush_hour_is_news_on_two_days_and_then_only_what_is_worse(replay):
    source, changed = hours(("..d." + "_" * 20) * 3 + "..c"), []
    for day in range(4):
        replay.backfill(source, range(24 * day, 24 * day + 3))
        changed.append([each.service for each in replay.view().last_run.result.changes])
        replay.backfill(source, [24 * day + 3])
    assert changed == [["db"], ["db"], [], ["cart"]]


@pytest.mark.parametrize(
    "order", [[range(9, 16), range(9)], [range(12, 16), range(3), range(3, 12)], [range(1, 16, 2), range(16)]]
)
def test_backfill_in_any_order_gives_one_result(tmp_path, order):
    documents = []
    for name, parts in (("in order", [range(16)]), ("otherwise", order)):
        with replay_in(tmp_path / name, SLO_MS) as replay:
            for part in parts:
                replay.backfill(hours("..cc....dd.c...."), part)
            documents.append(history_document(replay.view().patterns))
    assert documents[0] == documents[1]
    assert len(documents[0]["patterns"]) == 2


def test_a_window_that_had_no_baseline_is_analysed_again_once_a_backfill_gives_it_one(replay):
    assert play(replay, "dd", start=2) == {"db": (False, "Nk")}
    replay.backfill(hours("..dd"), range(2))
    assert told(replay) == {"db": (True, "Nk")}


def test_a_window_whose_spans_are_gone_is_not_replaced(replay, caplog):
    before = play(replay, "dd", start=2)
    replay.backfill(hours(".."), range(2))
    assert (told(replay), replay.view().last_run.result.requests) == (before, 120)
    assert "the source no longer has its spans" in caplog.text


def test_a_backfill_reads_no_more_stored_windows_than_it_bears_on(replay):
    source = hours("." * 12)
    replay.backfill(source, range(4, 12))
    source.asked.clear()
    replay.backfill(source, [3])
    assert [place for place in source.asked if place >= 3] == [3, 4]


def test_a_short_retention_does_not_make_an_incident_the_baseline(replay):
    replay.configure(history=HistorySettings(path=replay.status.history.path, retention=Duration(hours=2)))
    for letter in "..ccccc":
        replay.play(hour(letter))
    assert told(replay) == {"cart": (True, "kk")}


def test_the_stored_baseline_can_be_read_beside_a_writer(replay):
    settings = replay.status.settings
    assert stored_baseline(settings, settings.classes[0], window_at(4)) is None
    play(replay, "..cc")
    with replay.status.history.writing():
        assert stored_baseline(settings, settings.classes[0], window_at(4), hour("c")).requests == 240


def test_the_first_releases_file_has_no_stored_baseline_and_is_migrated_by_no_reader(replay, tmp_path):
    (folder := tmp_path / "old").mkdir()
    path = Path(shutil.copy(Path(__file__).parents[1] / "fixtures" / "v1" / "delagd.db", folder))
    replay.configure(history=HistorySettings(path=path))
    settings, before = replay.status.settings, path.read_bytes()
    assert stored_baseline(settings, settings.classes[0], window_at(4)) is None
    assert "from an older delagd" in command(folder, "accept").stderr
    assert path.read_bytes() == before


def test_history_shows_who_is_at_fault(replay, tmp_path):
    play(replay, "..d")
    assert command(tmp_path, "history").stdout.splitlines()[-1].split()[7:10] == ["changed", "db", "db:query"]


def test_a_damaged_profile_fails_the_run_with_a_message(replay):
    play(replay, ".")
    with replay.status.history.writing() as connection:
        connection.execute("UPDATE profiles SET profile = x'00' WHERE profile NOT NULL")
    assert replay.backfill(hours(".."), [1]) == {"failed": 1}
    assert "holds a damaged baseline" in replay.view().tally.last_failure.message
