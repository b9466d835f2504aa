"""Estimates from a trial with a smaller sample what each run will ask of a server."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import NamedTuple

from delagd.config.sample import SampleSettings
from delagd.config.schedule import ScheduleSettings
from delagd.config.timetable import Timetable
from delagd.model.table import Reading
from delagd.sources.sampling import share

_DAYS = 7
"""A cron schedule may leave out weekends."""


class Load(NamedTuple):
    searches: float
    documents: float
    bytes: float


def estimate_run(cost: Mapping[str, int], trial: Mapping[str, Reading], sample: SampleSettings, page: float) -> Load:
    """The trial listed what a run would. Only more traces are to be added, at `page` spans a search."""
    tried = Load(*(cost[unit] for unit in Load._fields))
    read = {name: reading for name, reading in trial.items() if len(reading.table)}
    wanted = share(sample.per_window, {name: min(sample.per_class, round(read[name].table.count())) for name in read})
    more = sum(max(0, wanted[name] / len(each.table) - 1) * each.spans for name, each in read.items())
    return Load(
        tried.searches + more / page, tried.documents + more, tried.bytes * (1 + more / max(1, tried.documents))
    )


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
