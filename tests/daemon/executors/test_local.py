import logging
import os
import sys
from functools import partial
from pathlib import Path

import psutil
import pytest

from delagd.daemon.executors.local import LocalExecutor
from delagd.errors import InputError, RunError
from tests.support import tasks
from tests.support.processes import eventually, running


def test_outcomes_come_in_order_from_other_processes_though_one_dies(tmp_path):
    function = partial(tasks.dying_once, tmp_path / "died", tasks.square_and_process)

    squares, processes = zip(*LocalExecutor(2).map(function, range(20)), strict=True)

    assert (tmp_path / "died").exists()
    assert list(squares) == [number * number for number in range(20)]
    assert os.getpid() not in processes


@pytest.mark.parametrize(("processes", "count"), [(1, 5), (4, 1)])
def test_no_process_is_started_for_work_that_cannot_be_shared(processes, count):
    outcomes = LocalExecutor(processes).map(tasks.square_and_process, range(count))

    assert {process for _, process in outcomes} == {os.getpid()}


def test_a_failing_task_raises_its_own_error():
    with pytest.raises(InputError, match="three is refused"):
        list(LocalExecutor(2).map(tasks.refuse_three, range(50)))


def test_workers_that_keep_dying_fail_the_run():
    with pytest.raises(RunError, match="died 3 times"):
        list(LocalExecutor(2).map(tasks.die, range(4)))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_busy_workers_end_when_their_parent_is_killed(tmp_path):
    (folder := tmp_path / "workers").mkdir()
    script = (
        "import pathlib, sys; from delagd.daemon.executors.local import LocalExecutor; from tests.support import tasks;"
        "list(LocalExecutor(2).map(tasks.report_and_linger, [pathlib.Path(sys.argv[1])] * 2))"
    )
    with running([sys.executable, "-c", script, folder], tmp_path / "log", cwd=Path(__file__).parents[2]) as parent:
        eventually(lambda: len(list(folder.iterdir())) == 2, "both workers to start")
        children = psutil.Process(parent.pid).children(recursive=True)
        assert len(children) >= 2

        parent.kill()

        eventually(lambda: all(map(has_ended, children)), "the workers to end")


def test_what_a_worker_logs_reaches_this_log_at_its_level(caplog):
    caplog.set_level(logging.INFO, "delagd")

    assert list(LocalExecutor(2).map(tasks.log_twice, [1, 2])) == [1, 2]
    assert caplog.messages == ["task 1%", "task 2%"]
