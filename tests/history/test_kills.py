import multiprocessing
import random
import signal
import time
from contextlib import suppress

from benchmarks.replay import HOUR, TableSource, replay_in
from delagd.config.timetable import Timetable
from delagd.daemon.job import perform
from delagd.daemon.runner import Runner
from tests.support import writer
from tests.support.slowdowns import SLO_MS, table


def second_report(folder):
    """Of a window with two causes that history already knows."""
    reports = []

    def keep(job):
        reports.append(perform(job))
        return reports[-1]

    with replay_in(folder, SLO_MS) as replay:
        settings, both = replay.status.settings, table(cart=0.2, db=0.1)
        replay.play(both)
        window = Timetable(settings.schedule).latest(replay.now + HOUR)
        Runner(replay.status, TableSource(both)).run_window(settings.classes[0], window, keep)
    return reports[0]


def test_after_fifty_kills_at_random_moments_the_history_opens_whole(tmp_path):
    report, moments = second_report(tmp_path), random.Random(0)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pytest", writer.__name__])  # Each child imports the main script again.
    for _ in range(50):
        acknowledgements, sender = context.Pipe(duplex=False)
        process = context.Process(target=writer.write_for_ever, args=(tmp_path, report, sender), daemon=True)
        with acknowledgements:
            with sender:
                process.start()
            acknowledged = acknowledgements.recv()
            time.sleep(moments.uniform(0, 0.01))
            process.kill()
            process.join()
            with suppress(EOFError):
                while True:
                    acknowledged = acknowledgements.recv()
        assert process.exitcode == -signal.SIGKILL
        with replay_in(tmp_path, SLO_MS) as replay, replay.status.history.reading() as connection:
            assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            view = replay.view()
        ends = [window.window_end for window in view.windows]
        assert acknowledged <= ends[-1] == view.last_run.window.end == ends[0] + (len(ends) - 1) * HOUR
        assert [[each.window_end for each in pattern.observations] for pattern in view.patterns] == [ends, ends]
