"""Estimates from a trial with a smaller sample what each run will ask of a server."""

from datetime import datetime, timedelta
from typing import NamedTuple

from delagd.config.sample import SampleSettings
from delagd.config.schedule import ScheduleSettings
from delagd.config.source import ElasticsearchSettings, ServerSettings
from delagd.config.timetable import Timetable
from delagd.model.table import Reading
from delagd.sources.cluster.search import PAGE_FILL
from delagd.sources.sampling import share
from delagd.sources.source import WindowReading

_RECOUNTS = 1
"""The search for late spans."""
_DAYS = 7
"""A cron schedule may leave out weekends."""


class Load(NamedTuple):
    searches: float
    documents: float
    bytes: float


def estimate_run(server: ServerSettings, trial: WindowReading, sample: SampleSettings) -> Load:
    """The trial listed what a run would. Only a cluster has more to fetch: Jaeger's listing brings the traces along."""
    tried = Load(*(trial.cost[unit] for unit in Load._fields))
    if not isinstance(server, ElasticsearchSettings):
        return tried
    read = {name: each for name, each in trial.readings.items() if isinstance(each, Reading) and len(each.table)}
    wanted = share(sample.per_window, {name: min(sample.per_class, round(read[name].table.count())) for name in read})
    more = sum(max(0, wanted[name] / len(each.table) - 1) * each.spans for name, each in read.items())
    pages = more / PAGE_FILL / min(server.page_size, server.max_documents_per_second or server.page_size)
    size = tried.bytes * (1 + more / max(1, tried.documents))
    return Load(tried.searches + pages + _RECOUNTS, tried.documents + more, size)


def describe_load(run: Load, schedule: ScheduleSettings, start: datetime) -> str:
    a_day = sum(1 for _ in Timetable(schedule).between(start, start + timedelta(_DAYS))) / _DAYS
    searches, documents, size = (a_day * each for each in run)
    volume = f"{_rough(size / 1e9)} GB" if size >= 1e9 else f"{_rough(size / 1e6)} MB"
    return (
        f"the daily load, at {round(a_day, 1):,g} windows like this one, is about {_rough(searches)} searches, "
        f"{_rough(documents)} documents and {volume} before compression"
    )


def _rough(number: float) -> str:
    return f"{float(f'{number:.2g}'):,.12g}"
