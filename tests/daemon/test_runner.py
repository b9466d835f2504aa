"""Which windows a class's turn runs, after downtime and after failures."""

from dataclasses import dataclass, field

import pytest

from benchmarks.replay import HOUR, replay_in
from delagd.config.history import BaselineSettings
from delagd.config.schedule import ScheduleSettings
from delagd.daemon.job import perform
from delagd.daemon.runner import Runner
from delagd.errors import RunError
from delagd.model.table import Reading
from tests.support.slowdowns import SLO_MS, table


@dataclass
class Cluster:
    """Windows go by the hour at which they end."""

    failing: set = field(default_factory=set)
    asked: list = field(default_factory=list)

    def read(self, request_class, window, executor):
        self.asked.append(window.end.hour)
        if window.end.hour in self.failing:
            raise RunError("the cluster is unreachable")
        return Reading(table(60))


@pytest.fixture
def replay(tmp_path):
    with replay_in(tmp_path, SLO_MS, baseline=BaselineSettings(read_earlier=False)) as replay:
        yield replay


@pytest.fixture
def turn(replay):
    """Lets some hours pass, gives the class its turn, and returns the windows that it read."""
    cluster = Cluster()
    runner = Runner(replay.status, cluster)

    def turn(hours, failing=()):
        replay.now += hours * HOUR
        cluster.failing, cluster.asked = set(failing), []
        runner.catch_up(replay.status.settings.classes[0], perform)
        return cluster.asked

    return turn


def stored(replay):
    return [window.window_end.hour for window in replay.view().windows]


def test_the_first_start_runs_the_latest_window_and_later_ones_what_they_missed(turn):
    assert (turn(5), turn(0), turn(1), turn(3)) == ([5], [], [6], [7, 8, 9])


def test_catching_up_has_a_bound_and_says_how_to_fill_the_gap(replay, turn, caplog):
    replay.configure(schedule=ScheduleSettings(catch_up=2))
    assert (turn(1), turn(3), caplog.text) == ([1], [2, 3, 4], "")
    assert turn(10) == [12, 13, 14]
    assert "`delagd backfill --from 2026-03-07T04:00:00Z` fills the gap" in caplog.text


def test_a_failed_run_is_counted_and_leaves_history_as_it_was(replay, turn):
    before = replay.play(table(cart=0.2))
    turn(1, failing=[2])
    view = replay.view()
    assert (view.patterns, stored(replay)) == (before, [1])
    assert (view.tally.runs, view.tally.failures, view.tally.consecutive_failures) == (2, 1, 1)
    assert view.tally.last_failure.message == "the cluster is unreachable"


def test_an_outage_costs_few_attempts_and_leaves_no_hole(replay, turn):
    turn(1)
    assert turn(6, failing=range(24)) == [2, 3, 7]
    assert turn(1) == [2, 3, 4, 5, 6, 7, 8]


def test_windows_passed_over_as_an_outage_ends_are_run_in_the_next_turn(replay, turn):
    turn(1)
    assert turn(5, failing=[2, 3]) == [2, 3, 6]
    assert turn(1) == [7, 2, 3, 4, 5, 6], "the one that ran without them runs again"
    assert stored(replay) == [1, 2, 3, 4, 5, 6, 7]


def test_a_window_that_always_fails_is_given_up_and_holds_back_no_other(replay, turn, caplog):
    assert [turn(1, failing=[2]) for _ in range(4)] == [[1], [2], [2, 3], [4, 2]]
    assert replay.view().tally.consecutive_failures == 0
    assert "some windows keep failing; `delagd backfill --from 2026-03-07T01:00:00Z`" in caplog.text
    assert turn(1, failing=[2]) == [5]


def test_results_are_stale_once_two_windows_have_ended_since(replay, turn):
    turn(1)
    replay.now += HOUR
    assert not replay.view().stale
    replay.now += HOUR
    assert replay.view().stale
