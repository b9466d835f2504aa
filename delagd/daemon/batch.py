"""Runs given windows to their end without serving: `run --once` and `backfill`."""

from collections import Counter
from collections.abc import Iterable, Sequence
from uuid import uuid4

from delagd.config.classes import RequestClass
from delagd.config.settings import Settings
from delagd.daemon.runner import Outcome, Runner
from delagd.daemon.status import Status
from delagd.daemon.storing import Perform
from delagd.daemon.worker import Worker
from delagd.history.database import History
from delagd.model.window import Window

_FAILURES_TO_GIVE_UP = 3


def run_windows(
    settings: Settings, classes: Iterable[RequestClass], windows: Iterable[Window], *, expire: bool
) -> Counter[Outcome]:
    """A class that fails several windows in a row is given up, and its other windows count as failed."""
    with History(settings.history.path) as history, Worker() as worker:
        runner = Runner(Status(settings, history), listing=uuid4().hex)
        return run_in_order(runner, list(classes), windows, worker.perform, expire=expire)


def run_in_order(
    runner: Runner,
    classes: Sequence[RequestClass],
    windows: Iterable[Window],
    perform: Perform,
    *,
    expire: bool = False,
) -> Counter[Outcome]:
    """Each window finds those before it as it would have in its time, and those after it are brought into line."""
    outcomes: Counter[Outcome] = Counter()
    failures: Counter[str] = Counter()
    # What has failed once is not tried again for every window.
    reading_earlier, revising = ({each.name for each in classes} for _ in range(2))
    for window in windows:
        for request_class in classes:
            name = request_class.name
            outcome: Outcome = "failed"
            if failures[name] < _FAILURES_TO_GIVE_UP:
                if name in reading_earlier and not runner.read_earlier(request_class, window, perform):
                    reading_earlier.remove(name)
                if name in revising and not runner.revise(request_class, perform, window.end):
                    revising.remove(name)
                outcome = runner.run_window(request_class, window, perform, expire=expire)
                failures[name] = failures[name] + 1 if outcome == "failed" else 0
            outcomes[outcome] += 1
    for request_class in classes:
        if request_class.name in revising and not failures[request_class.name]:
            runner.revise(request_class, perform)
    return outcomes
