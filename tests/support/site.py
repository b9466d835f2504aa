"""The daemon's application over a real history file, which a test fills one window at a time."""

from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import numpy as np
from msgspec.structs import replace

from delagd.config.classes import RequestClass
from delagd.config.settings import Settings
from delagd.config.source import FilesSettings
from delagd.config.spans import RootSelector
from delagd.config.timetable import Timetable
from delagd.config.web import Address, WebSettings
from delagd.daemon.job import perform
from delagd.daemon.runner import Runner
from delagd.errors import RunError
from delagd.history.database import History
from delagd.model.duration import Duration
from delagd.model.table import Reading, RequestTable
from delagd.runtime.status import Status
from delagd.web.app import create_app


class Site:
    """Its first window is 09:00 to 10:00 on 7 March, and the clock stands five minutes after the latest."""

    def __init__(self, history, names):
        self.now = datetime(2026, 3, 7, 9, 5, tzinfo=UTC)
        classes = [
            RequestClass(name=name, root=RootSelector(service="web"), slo=Duration(milliseconds=450)) for name in names
        ]
        web = WebSettings(listen=Address("127.0.0.1:0"), trace_url="http://127.0.0.1:1/trace/{trace_id}")
        settings = Settings(source=FilesSettings(paths=(history.path,)), classes=tuple(classes), web=web)
        self.status = Status(settings, history, lambda: self.now)
        self.app = create_app(self.status)
        self.get = self.app.test_client().get

    def run(self, *sources):
        """An hour passes, and each class in turn is read from its source."""
        self.now += timedelta(hours=1)
        settings = self.status.settings
        for request_class, source in zip(settings.classes, sources, strict=False):
            Runner(self.status, source).run_window(
                request_class, Timetable(settings.schedule).latest(self.now), perform
            )

    def configure(self, **sections):
        self.status.settings = replace(self.status.settings, **sections)

    def first_pattern(self):
        return self.status.classes()[0].patterns[0].id


class Requests:
    """A source: `rpc` slows the share `slow` of them, and the share `unexplained` is slow for no visible reason."""

    def __init__(self, slow=0.0, *, unexplained=0.0, count=400, rpc="cart:get"):
        random, places = np.random.default_rng(0), np.arange(count)
        time = random.uniform(10, 20, count) + 500 * (places < slow * count)
        latency = time + random.uniform(100, 150, count) + 500 * (places >= (1 - unexplained) * count)
        trace_ids = [f"{place:08x}" for place in places]
        calls, edges = {rpc: np.ones(count)}, {("web:GET /", rpc): count}
        self._table = RequestTable("web:GET /", latency, {rpc: time}, calls=calls, edges=edges, trace_ids=trace_ids)

    def read(self, request_class, window, executor):
        return Reading(self._table)


class Outage:
    def __init__(self, message="the cluster is unreachable"):
        self._message = message

    def read(self, request_class, window, executor):
        raise RunError(self._message)


@contextmanager
def site_in(folder, *names):
    with History(folder / "history.db") as history:
        yield Site(history, names or ["home"])
