"""Covers a stretch of time with answers that are not full, since Jaeger has neither pages nor counts.

A stretch whose answer is full is cut into parts, and each is asked again. Where that would exceed the budget, only
evenly spread parts are asked, and each stands for those that were passed over.
"""

from collections.abc import Iterator, Sequence
from math import ceil
from random import Random
from typing import NamedTuple

import numpy as np

from delagd.config.source import LARGEST_PAGE
from delagd.errors import RunError
from delagd.sources.jaeger.api import Hits, JaegerApi, Query, SearchedTime
from delagd.traces.batch import SpanBatch

_SMALL_PAGE = 30
"""Enough traces to tell how fast they come."""
_FEW = 15
"""The fewest traces that a search should expect."""
_OVERRUN = 5
"""How many times `source.max_traces` a run may fetch where guesses fail, before it gives up."""
_LEAST_PAGES = 8
"""A budget is spent in at least so many, since a full one is wasted."""
_CELLS = 16
"""Into how many stretches a window is cut to see where its traffic lies."""
_PARTS = 64
"""How many a sample is spread over, so that a short fault is unlikely to fall between them."""
_LEAST_PARTS = 4
"""The same for each busy stretch, where there are many."""


class TraceQuery(NamedTuple):
    query: Query
    stretch: SearchedTime
    limit: int
    weight: float = 1.0
    """The time that the stretch stands for, over its own."""


class UnnarrowedError(RunError):
    """Jaeger passed over the time range, as Cassandra does in a search by duration."""


def sweep(
    api: JaegerApi, queries: Sequence[Query], stretch: SearchedTime, budget: int
) -> Iterator[tuple[TraceQuery, SpanBatch]]:
    """Whole answers, for about `budget` traces in all. Their stretches do not overlap within a query."""
    last = api.traces_received + budget
    page = min(api.settings.page_size, max(_SMALL_PAGE, budget // _LEAST_PAGES))
    first_limit = min(page, max(_SMALL_PAGE, 2 * budget // (_LEAST_PAGES * max(len(queries), 1))))
    questions = [TraceQuery(query, stretch, first_limit) for query in queries]
    while questions:
        busy: dict[TraceQuery, float] = {}
        for question in questions:
            if api.traces_received > _OVERRUN * api.settings.max_traces:
                raise RunError(
                    f"gave up after {api.traces_received:,} traces, to spare Jaeger; raise source.max_traces, "
                    "or list classes in place of auto_classes"
                )
            answer = api.find(question.query, question.stretch, question.limit)
            if answer.full:
                busy[question] = _expected_traces(question, answer)
            else:
                yield question, answer.spans
        questions = list(_narrowed(api, busy, page, max(0, last - api.traces_received)))


def _expected_traces(question: TraceQuery, answer: Hits) -> float:
    """A guess from how close together those of a full answer lie. It sizes the parts, and never enters a count."""
    if 2 * len(answer.starts_ms) < answer.traces:
        raise UnnarrowedError("Jaeger answers with traces from outside the time that it is asked for")
    crowding = question.stretch.length / max(float(np.ptp(answer.starts_ms)), 1)
    return question.limit * max(crowding, 1)


def _narrowed(api: JaegerApi, busy: dict[TraceQuery, float], page: int, left: int) -> Iterator[TraceQuery]:
    affordable = sum(busy.values()) <= left
    may_look_closer = left > 2 * len(busy) * page
    for question, expected in busy.items():
        if question.stretch.length == 1:
            yield _with_larger_page(question)
        elif affordable:
            yield from _parts(question, ceil(2 * expected / page), page)
        elif may_look_closer and question.limit < page and _comes_in_bursts(api, question, expected):
            yield question._replace(limit=page)
        elif may_look_closer and (len(busy) < _CELLS // 2 or _comes_in_bursts(api, question, expected)):
            yield from _parts(question, _CELLS, min(page, _SMALL_PAGE))
        else:
            # Half of what is left stays for parts that turn out full, and for the searches that follow.
            yield from _sampled(question, expected, left / 2 / len(busy), max(_PARTS / len(busy), _LEAST_PARTS), page)


def _comes_in_bursts(api: JaegerApi, question: TraceQuery, expected: float) -> bool:
    """Then the guess is far too high, and a sample would give up exact counts for poor ones."""
    (probe,) = _parts(question, ceil(expected / _FEW), _SMALL_PAGE, asked=1)
    return api.find(probe.query, probe.stretch, probe.limit).traces < _FEW / 4


def _sampled(question: TraceQuery, expected: float, budget: float, parts: float, page: int) -> Iterator[TraceQuery]:
    size = min(page / 2, max(budget / parts, _FEW))
    limit = min(page, ceil(3 * size))
    return _parts(question, ceil(expected / size), limit, asked=round(budget / size))


def _parts(question: TraceQuery, parts: int, limit: int, asked: int | None = None) -> Iterator[TraceQuery]:
    """All, or one by chance from each of `asked` groups. The choice is seeded, so a window reads the same each time."""
    parts = min(max(parts, 2), question.stretch.length)
    groups = parts if asked is None else min(max(asked, 1), parts)
    random = Random(repr((question, limit)))
    for group in range(groups):
        members = range(parts * group // groups, parts * (group + 1) // groups)
        part = question.stretch.part(random.choice(members), parts)
        yield TraceQuery(question.query, part, limit, question.weight * len(members))


def _with_larger_page(question: TraceQuery) -> TraceQuery:
    if question.limit >= LARGEST_PAGE:
        raise RunError("Jaeger holds more traces in one millisecond than it gives in one answer")
    return question._replace(limit=min(LARGEST_PAGE, 4 * question.limit))
