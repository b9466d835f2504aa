"""The metrics of one simulated incident, a page a window, from the daemon's own runs and history."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.replay import HOUR, replay_in, request_class
from delagd.config.classes import Objective
from delagd.config.source import FilesSettings
from delagd.config.spans import SpanRules
from delagd.config.timetable import Timetable
from delagd.config.workers import WorkerSettings
from delagd.daemon.job import perform
from delagd.daemon.runner import Runner
from delagd.simulation.documents import jaeger_documents
from delagd.simulation.system import Fault
from delagd.simulation.traffic import simulate
from delagd.sources.opening import open_source
from delagd.web.app import create_app
from tests.support.installed import SYSTEM

DELAYS_MS = (0, 0, 0, 300, 330, 0)
"""What the cart adds to three requests in ten, in each window."""
ONSET, FIXED = 3, 5
REQUESTS = 200
COST = {"searches": 3, "documents": 600, "bytes": 250_000}
LABELS = {"team": "shop", "namespace": "retail"}


class _PricedFile:
    """A source that reports a cost, as a cluster does."""

    def __init__(self, path):
        self._files = open_source(FilesSettings(paths=(path,)), SpanRules())

    def read(self, request_class, window, executor, **options):
        return replace(self._files.read(request_class, window, executor, **options), cost=COST)


@cache
def incident_pages():
    home = request_class("home", 150, objective=Objective.parse("95%"), labels=LABELS)
    with TemporaryDirectory() as folder, replay_in(Path(folder), 150, classes=(home,)) as replay:
        replay.configure(workers=WorkerSettings(processes=1))
        client, pages = create_app(replay.status).test_client(), []
        for hour, delay in enumerate(DELAYS_MS):
            replay.now += HOUR
            window = Timetable(replay.status.settings.schedule).latest(replay.now)
            faults = [Fault({"cart:get": delay}, share=0.3)] if delay else []
            traffic = simulate(SYSTEM, REQUESTS, faults=faults, seed=hour, start=window.start, length=HOUR)
            path = Path(folder) / f"{hour}.jsonl"
            path.write_text("".join(f"{json.dumps(document)}\n" for document in jaeger_documents(traffic)))
            assert Runner(replay.status, _PricedFile(path)).run_window(home, window, perform) == "stored"
            pages.append(client.get("/metrics").text)
    return pages
