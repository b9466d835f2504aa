"""Whatever a job does in its process, the daemon gets an answer or one message."""

import multiprocessing

import psutil
import pytest

from benchmarks.replay import START, request_class, settings_in
from delagd.config.schedule import ScheduleSettings
from delagd.config.timetable import Timetable
from delagd.daemon.job import Job
from delagd.daemon.worker import Worker
from delagd.errors import RunError
from delagd.model.duration import Duration
from tests.support.slowdowns import SLO_MS, Moody


def job(folder, name, **schedule):
    settings = settings_in(folder, SLO_MS, schedule=ScheduleSettings(**schedule))
    return Job(settings, Moody(folder), request_class(name, SLO_MS), Timetable(settings.schedule).latest(START), [])


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("is killed", "the run's process was killed, probably for lack of memory"),
        ("is greedy", "the run ran out of memory; lower source.max_requests, or raise schedule.memory_limit_mib"),
        ("crashes", "internal error (KeyError); the log has the details"),
    ],
)
def test_a_job_that_dies_gives_its_cause(tmp_path, name, message):
    with Worker() as worker, pytest.raises(RunError) as raised:
        worker.perform(job(tmp_path, name, memory_limit_mib=1024))
    assert str(raised.value) == message


def test_a_job_that_ignores_signals_is_killed_at_its_deadline_and_the_next_one_runs(tmp_path):
    with Worker() as worker:
        assert worker.perform(job(tmp_path, "home")).findings.result.violations == 40
        (hung,) = [each for each in multiprocessing.active_children() if each.name == "delagd-run"]
        with pytest.raises(RunError, match=r"took longer than schedule.timeout \(1s\) and was stopped"):
            worker.perform(job(tmp_path, "hangs", timeout=Duration(seconds=1)))
        assert not psutil.pid_exists(hung.pid)
        assert worker.perform(job(tmp_path, "home")).findings.result.violations == 40
