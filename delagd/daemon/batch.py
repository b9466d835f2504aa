"""Runs given windows to their end without serving: `run --once` and `backfill`."""

from collections import Counter
from collections.abc import Iterable

from delagd.config.classes import RequestClass
from delagd.config.settings import Settings
from delagd.daemon.runner import Outcome, Runner
from delagd.daemon.worker import Worker
from delagd.history.database import History
from delagd.model.window import Window
from delagd.runtime.status import Status

_FAILURES_TO_GIVE_UP = 3


def run_windows(
    settings: Settings, classes: Iterable[RequestClass], windows: Iterable[Window], *, expire: bool
) -> Counter[Outcome]:
    """A class that fails several windows in a row is given up, and its other windows count as failed."""
    outcomes: Counter[Outcome] = Counter()
    with History(settings.history.path) as history, Worker() as worker:
        status = Status(settings, history)
        runner, chosen = Runner(status), list(classes)
        for window in windows:
            for request_class in chosen:
                if status.tally(request_class.name).consecutive_failures >= _FAILURES_TO_GIVE_UP:
                    outcomes["failed"] += 1
                else:
                    outcomes[runner.run_window(request_class, window, worker.perform, expire=expire)] += 1
    return outcomes
