"""A made-up deployment whose windows go through the daemon's own runner and history, on a clock that does not wait.

Its tables are drawn directly, without spans. The requests follow from the time alone, whatever the windows' length.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
from msgspec.structs import replace

from delagd.config.classes import RequestClass
from delagd.config.history import BaselineSettings, HistorySettings
from delagd.config.schedule import ScheduleSettings
from delagd.config.settings import Settings
from delagd.config.source import FilesSettings
from delagd.config.spans import RootSelector
from delagd.config.timetable import Timetable
from delagd.daemon.batch import backfill
from delagd.daemon.runner import Runner, RunOutcome
from delagd.daemon.status import ClassView, Status
from delagd.history.database import History
from delagd.history.incidents import read_incidents
from delagd.history.upkeep import tidy
from delagd.model.duration import Duration
from delagd.model.incidents import Incident
from delagd.model.table import Floats, Mask, Reading, RequestTable, Site
from delagd.model.window import Window
from delagd.sources.source import WindowReading

START = datetime(2026, 3, 7, tzinfo=UTC)
HOUR, DAY = 60, 1440
"""Times here are minutes since `START`."""
SLO_MS = 350
SERVICES = {"web": (10, 0.1), "orders": (30, 0.25), "catalog": (20, 0.15), "pricing": (100, 0.08)}
"""The median of each one's own time, and how far its logarithm drifts either way. Web calls the others in turn."""


def at(minute: float) -> datetime:
    return START + timedelta(minutes=minute)


def minute_of(time: datetime) -> float:
    return (time - START) / timedelta(minutes=1)


@dataclass(frozen=True)
class Fault:
    service: str
    start: float
    end: float = np.inf
    added_ms: float = 400
    share: float = 1.0
    fails: bool = False
    """At once, in place of the delay."""
    classes: Sequence[str] | None = None
    """None for all."""
    growing: bool = False
    """The delay grows evenly, from none at its start."""


class Requests(NamedTuple):
    start: Floats
    times: dict[str, Floats]
    failed: dict[str, Mask]
    struck: list[Mask]
    """Labels, by fault. They are in no table."""

    @property
    def latency(self) -> Floats:
        return sum(self.times.values())


@dataclass(eq=False)
class Traffic:
    """It serves as the daemon's source."""

    rates: Mapping[str, float] = field(default_factory=lambda: {"home": 120})
    """By class, the requests a minute."""
    faults: Sequence[Fault] = ()
    silences: Sequence[tuple[float, float]] = ((-np.inf, 0),)
    """Times without any request."""
    surges: Mapping[str, tuple[float, float, float]] = field(default_factory=dict)
    """By class, from when to when it has how many times the traffic."""
    slow_path: float = 0.0
    """The share of requests in which catalog always takes 300 ms longer."""
    drifts: bool = False
    arrived: float = 1.0
    """The share of the requests that the store has so far."""
    seed: int = 0

    def read(self, window: Window, classes: Sequence[RequestClass], **_: Any) -> WindowReading:
        since, until = minute_of(window.start), minute_of(window.end)
        return WindowReading(
            {each.name: Reading(_table(each.name, self.requests(each.name, since, until))) for each in classes}
        )

    def counts(self, windows: Sequence[Window]) -> list[None]:
        return [None] * len(windows)

    def requests(self, name: str, since: float, until: float) -> Requests:
        rate, (surge_from, surge_to, factor) = self.rates[name], self.surges.get(name, (0, 0, 1))
        hours = range(int(since // HOUR), int(np.ceil(until / HOUR)))
        draws = np.concatenate([_draws(self.seed, name, hour, rate * factor) for hour in hours], axis=1)
        minute, lot = draws[:2]
        kept = (minute >= since) & (minute < until)
        kept &= lot < self.arrived * np.where((minute >= surge_from) & (minute < surge_to), 1, 1 / factor)
        for first, last in self.silences:
            kept &= (minute < first) | (minute >= last)
        minute, _, path, victim, *noises = draws[:, kept]
        times = {service: self._time(service, minute, noise) for service, noise in zip(SERVICES, noises, strict=True)}
        times["catalog"] += (path < self.slow_path) * 300
        failed, struck = {service: np.zeros(len(minute), dtype=bool) for service in SERVICES}, []
        for place, fault in enumerate(self.faults):
            rows = (minute >= fault.start) & (minute < fault.end) & ((victim + 0.37 * place) % 1 < fault.share)
            struck.append(rows := rows & (fault.classes is None or name in fault.classes))
            if fault.fails:
                failed[fault.service] |= rows
                times[fault.service][rows] = 1
            else:
                grown = (minute - fault.start) / (fault.end - fault.start) if fault.growing else 1
                times[fault.service] += rows * fault.added_ms * grown
        return Requests(START.timestamp() + 60 * minute, times, failed, struck)

    def _time(self, service: str, minute: Floats, noise: Floats) -> Floats:
        median, reach = SERVICES[service]
        if not self.drifts:
            return median * np.exp(0.2 * noise)
        # A new level every three minutes, the same for all classes. The tail moves further than the median.
        level = _levels(self.seed, service)[(minute // 3).astype(int) % (7 * DAY)]
        return median * np.exp(reach * level + (0.2 + reach * level / 3) * noise)


@lru_cache(maxsize=256)
def _draws(seed: int, name: str, hour: int, rate: float) -> Floats:
    """A column a request: its minute, three lots, and noise with a long tail for each service."""
    random = np.random.default_rng([seed, crc32(name.encode()), hour % 2**32])
    count = random.poisson(rate * HOUR)
    minutes = HOUR * (hour + np.sort(random.random(count)))
    return np.vstack([minutes, random.random((3, count)), random.standard_t(8, (len(SERVICES), count))])


@lru_cache
def _levels(seed: int, service: str) -> Floats:
    return np.random.default_rng([seed, crc32(service.encode())]).uniform(-1, 1, 7 * DAY)


def _table(name: str, requests: Requests) -> RequestTable:
    root, count = Site(f"web:GET /{name}"), len(requests.start)
    sites = {service: root if service == "web" else Site(f"{service}:get") for service in SERVICES}
    own = {site: requests.times[service] for service, site in sites.items()}
    whole = own | {root: requests.latency}
    failed = {site: requests.failed[service] * 1.0 for service, site in sites.items()}
    failed[root] = np.max(list(failed.values()), axis=0)
    callees = [site for site in own if site != root]
    return RequestTable(
        root=root.rpc,
        latency=requests.latency,
        time={site.rpc: own[site] for site in callees},
        self_time={site.rpc: times for site, times in own.items()},
        calls={site.rpc: np.ones(count) for site in callees},
        critical_time={site.rpc: times for site, times in own.items()},
        awaited=frozenset(site.rpc for site in own),
        edges={(root.rpc, site.rpc): count for site in callees},
        services={site.rpc: service for service, site in sites.items()},
        trace_ids=[f"{each:032x}" for each in (requests.start * 1e6).astype(int).tolist()],
        start=requests.start,
        sites={root: None} | dict.fromkeys(callees, root),
        site_columns={
            "calls": dict.fromkeys(own, np.ones(count)),
            "time": whole,
            "longest": whole,
            "self_time": own,
            "critical_time": own,
            "failed": failed,
        },
    )


class Deployment:
    def __init__(self, settings: Settings, history: History, traffic: Traffic) -> None:
        self.minute = 0.0
        self.traffic, self.history = traffic, history
        self.status = Status(settings, history, lambda: at(self.minute))
        self.runner = Runner(self.status, traffic)

    def windows(self, since: float, until: float) -> list[Window]:
        return list(Timetable(self.status.settings.schedule).between(at(since), at(until)))

    def play(self, until: float) -> list[Incident]:
        """Each window is run as it ends."""
        for window in self.windows(self.minute, until):
            self.minute = minute_of(window.end)
            if (run := self.runner.run_window(window)).named("failed"):
                raise RuntimeError(run.failure or self.status.tally(min(run.named("failed"))).last_failure)
            tidy(self.history, self.status.settings, window.end)
        return self.incidents()

    def backfill(self, since: float, until: float, *, force: bool = False) -> Counter[RunOutcome]:
        self.minute = max(self.minute, until)
        return backfill(self.runner, self.windows(since, until), force=force)

    def incidents(self) -> list[Incident]:
        """Oldest first."""
        with self.history.reading() as connection:
            return sorted(read_incidents(connection), key=lambda each: each.start)

    def view(self) -> ClassView:
        """Of the first class."""
        return self.status.classes(observations=None)[0]

    def every(self, minutes: float) -> None:
        self.configure(schedule=ScheduleSettings(every=Duration(minutes=minutes), delay=Duration(0)))

    def configure(self, **sections: Any) -> None:
        self.status.settings = replace(self.status.settings, **sections)


def request_class(name: str, slo_ms: float = SLO_MS, **keys: Any) -> RequestClass:
    root = RootSelector(service="web", operation=f"GET /{name}")
    return RequestClass(name=name, slo=Duration(milliseconds=slo_ms), **{"root": root} | keys)


@contextmanager
def deployed(folder: Path, traffic: Traffic, minutes: float = 1, **sections: Any) -> Iterator[Deployment]:
    """With windows of so many minutes."""
    defaults = {
        "classes": tuple(map(request_class, traffic.rates)),
        "history": HistorySettings(path=folder / "delagd.db"),
        "baseline": BaselineSettings(read_earlier=False),
    }
    settings = Settings(source=FilesSettings(paths=(folder,)), **defaults | sections)
    with History(settings.history.path) as history:
        deployment = Deployment(settings, history, traffic)
        if "schedule" not in sections:
            deployment.every(minutes)
        yield deployment
