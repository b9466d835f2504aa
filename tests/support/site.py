"""The daemon's application over a real history file, which a test fills one window at a time."""

import dataclasses
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import numpy as np
from msgspec.structs import replace

from delagd.config.classes import RequestClass
from delagd.config.history import HistorySettings
from delagd.config.settings import Settings
from delagd.config.source import FilesSettings
from delagd.config.spans import RootSelector
from delagd.config.timetable import Timetable
from delagd.config.web import Address, WebSettings
from delagd.daemon.runner import Runner
from delagd.daemon.status import Status
from delagd.errors import RunError
from delagd.history.database import History
from delagd.model.duration import Duration
from delagd.model.table import Reading, RequestTable
from delagd.sources.source import WindowReading
from delagd.web.app import create_app


class Site:
    """Its first window is 09:00 to 10:00 on 7 March, and the clock stands five minutes after the latest."""

    def __init__(self, history, names):
        self.now = datetime(2026, 3, 7, 9, 5, tzinfo=UTC)
        classes = [
            RequestClass(name=name, root=RootSelector(service="web"), slo=Duration(milliseconds=450)) for name in names
        ]
        web = WebSettings(listen=Address("127.0.0.1:0"), trace_url="http://127.0.0.1:1/trace/{trace_id}")
        source, kept = FilesSettings(paths=(history.path,)), HistorySettings(path=history.path)
        settings = Settings(source=source, classes=tuple(classes), web=web, history=kept)
        self.status = Status(settings, history, lambda: self.now)
        self.app = create_app(self.status)
        self.get = self.app.test_client().get

    def run(self, *sources, ago=timedelta(0)):
        """An hour passes, and each class is read from its source: for the latest window, or that of some time `ago`."""
        self.now += timedelta(hours=1)
        settings = self.status.settings
        by_name = {each.name: source for each, source in zip(settings.classes, sources, strict=False)}
        runner = Runner(self.status, _ByClass(by_name), takes=by_name.__contains__)
        runner.run_window(Timetable(settings.schedule).latest(self.now - ago))

    def configure(self, **sections):
        self.status.settings = replace(self.status.settings, **sections)

    def label(self, **labels):
        """Gives the classes these labels, by their names."""
        classes = self.status.settings.classes
        self.configure(classes=tuple(replace(each, labels=labels.get(each.name, {})) for each in classes))

    def first_pattern(self):
        return self.status.classes()[0].patterns[0].id


class _ByClass:
    def __init__(self, sources):
        self._sources = sources

    def read(self, window, classes, **options):
        return WindowReading({each.name: self._sources[each.name].reading(window) for each in classes})


class Requests:
    """A source: `rpc` slows the share `slow` of them, and the share `unexplained` is slow for no visible reason."""

    def __init__(self, slow=0.0, *, unexplained=0.0, count=400, rpc="cart:get"):
        random, places = np.random.default_rng(0), np.random.default_rng(1).permutation(count)
        time = random.uniform(10, 20, count) + 500 * (places < slow * count)
        latency = time + random.uniform(100, 150, count) + 500 * (places >= (1 - unexplained) * count)
        trace_ids = [f"{place:08x}" for place in places]
        calls, edges = {rpc: np.ones(count)}, {("web:GET /", rpc): count}
        self._table = RequestTable("web:GET /", latency, {rpc: time}, calls=calls, edges=edges, trace_ids=trace_ids)

    def reading(self, window):
        start = np.linspace(window.start.timestamp(), window.end.timestamp(), len(self._table), endpoint=False)
        return Reading(dataclasses.replace(self._table, start=start))


class Causes(Requests):
    """`Causes(cart=0.2)`: `cart:get` slows exactly a fifth of 1,000 requests. No request has two causes."""

    def __init__(self, count=1000, **shares):
        random, places = np.random.default_rng(0), np.random.default_rng(1).permutation(count)
        times, taken = {}, 0
        for order, (service, share) in enumerate((dict.fromkeys(("cart", "db", "ads"), 0) | shares).items()):
            slowed = (places >= taken) & (places < taken + round(share * count))
            times[f"{service}:get"] = random.uniform(10, 20, count) + slowed * (400 + 200 * order)
            taken += round(share * count)
        self._table = RequestTable("web:GET /", random.uniform(50, 80, count) + sum(times.values()), times)


class Outage:
    def __init__(self, message="the cluster is unreachable"):
        self._message = message

    def reading(self, window):
        return RunError(self._message)


@contextmanager
def site_in(folder, *names):
    with History(folder / "history.db") as history:
        yield Site(history, names or ["home"])
