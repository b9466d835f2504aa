"""What is stored of a run, and what a change of the class, a backfill and retention do to it."""

from dataclasses import replace

from msgspec import structs

from benchmarks.replay import HOUR, START, TableSource, replay_in, request_class
from delagd.config.spans import RootSelector
from delagd.config.timetable import Timetable
from delagd.daemon.job import perform
from delagd.daemon.runner import Runner
from delagd.model.duration import Duration
from tests.support.slowdowns import SLO_MS, table


def states(view):
    return [observation.state for observation in view.observations]


def test_a_window_is_stored_once(replay):
    before = replay.play(table(cart=0.2))
    assert replay.run(table(db=0.5), replay.now) == "skipped"
    assert replay.view().patterns == before


def test_a_cause_keeps_its_id_over_a_restart(tmp_path):
    with replay_in(tmp_path, SLO_MS) as replay:
        (first,) = replay.play(table(cart=0.2))
    with replay_in(tmp_path, SLO_MS) as replay:
        replay.now += HOUR
        (second,) = replay.play(table(cart=0.2, seed=1))
    assert (second.id, states(second)) == (first.id, ["new", "known"])


def test_tables_with_nothing_to_find_are_stored_with_a_plain_verdict(replay):
    verdicts = []
    for each in (table(0), table(cart=1), table()):
        assert replay.play(each) == ()
        verdicts.append(replay.view().last_run.result.verdict)
    assert verdicts == ["no_requests", "only_violations", "no_violations"]


def test_too_little_traffic_opens_no_pattern_and_changes_no_state(replay):
    replay.play(table(cart=0.2))
    for _ in range(4):
        (cart,) = replay.play(table(40, db=0.5))
    assert states(cart) == ["new"] * 5
    assert (cart.current.impact, cart.observations[-1].enough_traffic) == (0.2, False)


def test_a_changed_slo_keeps_the_ids_and_is_no_regression(replay):
    both = table(cart=0.2)
    spread = replace(both, latency=both.latency + (both.latency > SLO_MS) * (range(1000) * both.latency // 1e3))
    replay.configure(classes=(request_class("home", 560),))
    (before,) = replay.play(spread)
    replay.play(spread)
    replay.configure(classes=(request_class("home", SLO_MS),))
    assert replay.run(spread, replay.now) == "stored", "the latest window is judged again"
    (after,) = replay.play(spread)
    assert after.current.impact > 1.8 * before.current.impact
    assert (after.id, states(after), len(replay.view().windows)) == (before.id, ["new", "known", "known"], 3)


def test_a_changed_root_starts_a_new_history_and_the_old_one_returns_with_the_old_root(replay):
    (old,) = replay.play(table(cart=0.2))
    replay.configure(classes=(request_class("home", SLO_MS, root=RootSelector(service="app")),))
    (new,) = replay.play(table(cart=0.2))
    assert (new.id != old.id, states(new), replay.status.pattern(old.id)) == (True, ["new"], None)
    replay.configure(classes=(request_class("home", SLO_MS, labels={"team": "shop"}),))
    assert replay.view().patterns == (old,)


def test_a_backfill_before_the_first_window_moves_the_start_and_keeps_the_present(replay):
    replay.now += 2 * HOUR
    (live,) = replay.play(table(cart=0.2))
    for hours in (1, 2):
        replay.run(table(cart=0.2, seed=hours), START + hours * HOUR)
    (cart,) = replay.view().patterns
    assert (cart.id, states(cart)) == (live.id, ["new", "known", "known"])
    assert (cart.first_seen, cart.pattern) == (live.first_seen - 2 * HOUR, live.pattern)
    assert replay.view().last_run.window.end == live.first_seen


def test_a_cause_gets_one_id_when_a_backfill_finds_it_during_a_run(replay):
    settings, jobs = replay.status.settings, []

    def overtaken(job):
        jobs.append(job)
        replay.run(table(cart=0.2, seed=1), START)
        return perform(job)

    window = Timetable(settings.schedule).latest(START + HOUR)
    Runner(replay.status, TableSource(table(cart=0.2))).run_window(settings.classes[0], window, overtaken)
    assert [states(view) for view in replay.view().patterns] == [["new", "known"]]
    assert len(jobs) == 2


def test_retention_drops_old_windows_then_their_patterns_and_removed_classes(replay):
    replay.configure(history=structs.replace(replay.status.settings.history, retention=Duration(hours=5)))
    home = replay.status.settings.classes
    replay.configure(classes=(request_class("removed", SLO_MS),))
    replay.play(table(ads=0.2))
    replay.configure(classes=home)
    (first,) = [view for view in replay.play(table(cart=0.2, db=0.1)) if view.current.impact == 0.2]
    for _ in range(9):
        patterns = replay.play(table(cart=0.2))
    assert [(view.id, view.first_seen, states(view)) for view in patterns] == [
        (first.id, first.first_seen, ["known"] * 5)
    ]
    with replay.status.history.reading() as connection:
        assert connection.execute("SELECT name FROM classes").fetchall() == [("home",)]
