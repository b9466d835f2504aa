"""Estimates from a small trial of each class what its runs will ask of a cluster."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from delagd.config.schedule import ScheduleSettings
from delagd.config.source import SEARCH_IN_DOCUMENTS, ElasticsearchSettings
from delagd.config.timetable import Timetable
from delagd.model.table import Reading
from delagd.sources.cluster.source import LISTED_A_FETCHED
from delagd.sources.sampling import FIRST_SAMPLE

_DAYS = 7
"""A cron schedule may leave out weekends."""


class Load(NamedTuple):
    searches: float
    documents: float
    bytes: float


class RunLoad(NamedTuple):
    usual: Load
    """When the first sample settles the answer."""
    most: Load
    """When nothing below `max_requests` does."""


def estimate_run(settings: ElasticsearchSettings, trial: Reading) -> RunLoad:
    table, cost = trial.table, Load(*(trial.cost[unit] for unit in Load._fields))
    if not len(table):
        return RunLoad(cost, cost)
    requests, spans_each = table.count(), trial.spans / len(table)

    def load(sample: int) -> Load:
        fetched = min(requests, sample, settings.max_requests)
        roots = min(requests, LISTED_A_FETCHED * fetched)
        documents = max(fetched * spans_each + roots, cost.documents + (fetched - len(table)) * spans_each)
        pages = (documents - cost.documents) / min(settings.page_size, settings.max_documents_per_second or 2**31)
        return Load(cost.searches + pages, documents, documents * cost.bytes / cost.documents)

    return RunLoad(load(FIRST_SAMPLE), load(settings.max_requests))


def describe_load(runs: Sequence[RunLoad], schedule: ScheduleSettings, start: datetime) -> str:
    a_day = sum(1 for _ in Timetable(schedule).between(start, start + timedelta(_DAYS))) / _DAYS
    usual, most = (Load(*(a_day * sum(unit) for unit in zip(*loads, strict=True))) for loads in zip(*runs, strict=True))
    text = (
        f"the daily load, at {round(a_day, 1):,g} windows like this one, is about {_in_words(usual)} before compression"
    )
    if most.documents > usual.documents:
        text += f"; with every answer in doubt up to source.max_requests, {_in_words(most)}"
    return text


def rate_problem(
    runs: Sequence[RunLoad], settings: ElasticsearchSettings, schedule: ScheduleSettings
) -> tuple[bool, str] | None:
    """If the rate would make a run time out: whether only one in doubt, and a sentence."""
    if not (rate := settings.max_documents_per_second):
        return None
    for only_in_doubt, loads in zip((False, True), zip(*runs, strict=True), strict=True):
        seconds = max(load.documents + SEARCH_IN_DOCUMENTS * load.searches for load in loads) / rate
        if seconds > schedule.timeout.total_seconds():
            return only_in_doubt, (
                f"at source.max_documents_per_second a run {'in doubt can take' if only_in_doubt else 'takes'} "
                f"{seconds:,.0f} s, longer than schedule.timeout; raise either, or lower source.max_requests"
            )
    return None


def _in_words(load: Load) -> str:
    size = f"{_rough(load.bytes / 1e9)} GB" if load.bytes >= 1e9 else f"{_rough(load.bytes / 1e6)} MB"
    return f"{_rough(load.searches)} searches, {_rough(load.documents)} documents and {size}"


def _rough(number: float) -> str:
    return f"{float(f'{number:.2g}'):,.12g}"
