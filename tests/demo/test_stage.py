from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from delagd.config.timetable import Timetable
from delagd.config.web import WebSettings
from delagd.daemon.job import Job
from delagd.daemon.worker import Worker
from delagd.demo.stage import Stage
from delagd.demo.story import CYCLE, ENDPOINTS, WINDOW

MOMENTS = [datetime(2026, 3, 7, 9, tzinfo=UTC), datetime(2031, 12, 31, 23, 59, 59, 999_999, tzinfo=UTC)]


def test_every_demo_tells_the_same_story_in_its_own_time(tmp_path):
    latencies = []
    for now in MOMENTS:
        stage = Stage.at(now, tmp_path, WebSettings())
        reading = stage.source.read(stage.settings.classes[0], Timetable(stage.settings.schedule).latest(now), None)
        assert (len(reading.table), reading.dropped, reading.repaired) == (ENDPOINTS["home"].requests, {}, {})
        latencies.append(reading.table.latency)
    assert np.array_equal(*latencies)


@pytest.mark.parametrize("now", MOMENTS)
def test_the_five_states_last_for_a_whole_window_whenever_it_starts(tmp_path, now):
    timetable = Timetable(Stage.at(now, tmp_path, WebSettings()).settings.schedule)
    assert WINDOW - timedelta(seconds=1) < timetable.next_run(now) - now <= WINDOW


def test_the_story_goes_on_in_the_daemons_worker_and_comes_round_again(tmp_path):
    stage = Stage.at(MOMENTS[0], tmp_path, WebSettings())
    window = Timetable(stage.settings.schedule).latest(MOMENTS[0] + CYCLE * WINDOW)
    with Worker() as worker:
        report = worker.perform(Job(stage.settings, stage.source, stage.settings.classes[0], window, ()))
    causes = [each for each in report.findings.result.patterns if not each.explanation.natural]
    assert {cause.culprits[0] for cause in causes} == {"catalog:list", "pricing:quote"}
