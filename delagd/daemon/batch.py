"""Runs windows to their end without serving: `run --once` and `backfill`."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from delagd.config.settings import Settings
from delagd.daemon.late import LATE
from delagd.daemon.rounds import Rounds
from delagd.daemon.runner import Again, Runner, RunOutcome
from delagd.daemon.status import Status
from delagd.daemon.worker import Worker
from delagd.history.database import History
from delagd.model.window import Window

_FAILURES_TO_GIVE_UP = 3


@contextmanager
def open_runner(settings: Settings, names: Collection[str] = ()) -> Iterator[Runner]:
    """For those classes, or for all."""
    with History(settings.history.path) as history, Worker() as worker:
        runner = Runner(Status(settings, history), performer=worker)
        yield replace(runner, takes=set(names).__contains__, finds_endpoints=False) if names else runner


def backfill(runner: Runner, windows: Iterable[Window], *, force: bool = False) -> Counter[RunOutcome]:
    """What fails several windows in a row is given up, and its other windows count as failed."""
    outcomes: Counter[RunOutcome] = Counter()
    streaks: Counter[str] = Counter()
    given_up: set[str] = set()
    status, failed_reads, takes = runner.status, 0, runner.takes
    runner = replace(runner, takes=lambda name: name not in given_up and takes(name))
    again: Again = "always" if force else "if empty"
    for place, window in enumerate(windows):
        if place == 0:
            runner.read_earlier(window)
        if failed_reads < _FAILURES_TO_GIVE_UP:
            may_grow = status.clock() < window.end + LATE
            run = Rounds(runner).run(window, again) if may_grow else runner.run_window(window, again)
            failed_reads = failed_reads + 1 if run.failure else 0
            streaks = Counter({name: streaks[name] + 1 for name in run.named("failed") if not run.failure})
        outcomes += run.tally() + Counter[RunOutcome]({"failed": len(given_up)})
        given_up |= {name for name, streak in streaks.items() if streak >= _FAILURES_TO_GIVE_UP}
    return outcomes
