from datetime import timedelta

from benchmarks.replay import HOUR, replay_in, request_class
from delagd.daemon.runner import Runner
from delagd.daemon.scheduling import Schedule
from tests.support.processes import eventually
from tests.support.slowdowns import SLO_MS, Moody


def classes(*names):
    return tuple(request_class(name, SLO_MS) for name in names)


class CountingRunner:
    """Notes the minute of each turn, and fails it unless told otherwise."""

    def __init__(self, replay):
        self._replay, self.minutes, self.failure = replay, [], "the cluster is unreachable"

    def catch_up(self, request_class, perform):
        self._replay.status.count_run(request_class.name, self.failure)
        self.minutes.append(f"{self._replay.now:%H:%M}")


def test_a_hung_and_a_failing_class_stop_no_other_and_no_later_run(tmp_path):
    with replay_in(tmp_path, SLO_MS, classes=classes("hangs", "fails", "home")) as replay:
        status = replay.status
        with Schedule(status, Runner(status, Moody(tmp_path))) as schedule:
            eventually(lambda: status.tally("home").runs == 1, "the first run")
            replay.now += HOUR
            schedule.start_due_runs()
            eventually(lambda: status.tally("home").runs == 2, "the next run")
            eventually((tmp_path / "hangs").exists, "the other class to hang")
        hung, failing, home = status.classes(observations=None)
    assert (len(home.windows), home.tally.failures, failing.tally.failures) == (2, 0, 2)
    assert (hung.tally.runs, hung.last_run) == (0, None), "stopping the daemon is no failure"


def test_a_failed_run_is_tried_again_ever_more_slowly_until_one_succeeds(tmp_path):
    with replay_in(tmp_path, SLO_MS) as replay:
        runner = CountingRunner(replay)
        with Schedule(replay.status, runner) as schedule:
            for minute in range(120):
                eventually(schedule.is_idle, "the turn to end")
                runner.failure = None if minute > 50 else runner.failure
                replay.now += timedelta(minutes=1)
                schedule.start_due_runs()
            eventually(schedule.is_idle, "the turn to end")
    assert runner.minutes == ["00:05", "00:06", "00:08", "00:12", "00:20", "00:36", "01:02", "02:02"]


def test_a_fault_in_delagd_itself_is_counted_and_the_class_gets_its_next_turn(tmp_path):
    class Faulty:
        def catch_up(self, request_class, perform):
            raise ZeroDivisionError

    with replay_in(tmp_path, SLO_MS) as replay, Schedule(replay.status, Faulty()) as schedule:
        eventually(schedule.is_idle, "the turn to end")
        replay.now += HOUR
        schedule.start_due_runs()
        eventually(schedule.is_idle, "the turn to end")
        tally = replay.status.tally("home")
    assert (tally.failures, tally.last_failure.message[:34]) == (2, "internal error (ZeroDivisionError)")
