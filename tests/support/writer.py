"""A process that does little but write history, for tests that kill it."""

from benchmarks.replay import HOUR, TableSource, replay_in
from delagd.config.timetable import Timetable
from delagd.daemon.runner import Runner
from tests.support.slowdowns import SLO_MS, table


def write_for_ever(folder, report, acknowledgements):
    """Stores `report` for one window after another, and sends the end of each once it is stored."""
    with replay_in(folder, SLO_MS) as replay:
        settings, runner = replay.status.settings, Runner(replay.status, TableSource(table(0)))
        replay.now += len(replay.view().windows) * HOUR
        while True:
            replay.now += HOUR
            window = Timetable(settings.schedule).latest(replay.now)
            if runner.run_window(settings.classes[0], window, lambda _: report) != "stored":
                return
            acknowledgements.send(window.end)
