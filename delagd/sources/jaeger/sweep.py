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
from delagd.sources.jaeger.api import Answer, JaegerApi, Query, Stretch
from delagd.traces.batch import SpanBatch

_SMALL_PAGE = 30
"""Enough traces to tell how fast they come."""
_CELLS = 16
"""Into how many stretches a window is cut to see where its traffic lies."""
_LEAST_PARTS = 4
"""Of each busy stretch that is sampled, so that a short fault is unlikely to fall between them."""


class Question(NamedTuple):
    query: Query
    stretch: Stretch
    limit: int
    weight: float = 1.0
    """The time that the stretch stands for, over its own."""


class UnnarrowedError(RunError):
    """Jaeger passed over the time range, as Cassandra does in a search by duration."""


def sweep(
    api: JaegerApi, queries: Sequence[Query], stretch: Stretch, budget: int
) -> Iterator[tuple[Question, SpanBatch]]:
    """Whole answers, for about `budget` traces in all. Their stretches do not overlap within a query."""
    page, last = api.settings.page_size, api.traces_received + budget
    first_limit = min(page, max(_SMALL_PAGE, budget // (4 * max(len(queries), 1))))
    questions = [Question(query, stretch, first_limit) for query in queries]
    while questions:
        busy: dict[Question, float] = {}
        for question in questions:
            answer = api.find(question.query, question.stretch, question.limit)
            if answer.full:
                busy[question] = _expected_traces(question, answer)
            else:
                yield question, answer.spans
        questions = list(_narrowed(busy, page, max(0, last - api.traces_received)))


def _expected_traces(question: Question, answer: Answer) -> float:
    """A guess from how close together those of a full answer lie. It sizes the parts, and never enters a count."""
    if 2 * len(answer.starts_ms) < answer.traces:
        raise UnnarrowedError("Jaeger answers with traces from outside the time that it is asked for")
    crowding = question.stretch.length / max(float(np.ptp(answer.starts_ms)), 1)
    return question.limit * max(crowding, 1)


def _narrowed(busy: dict[Question, float], page: int, left: int) -> Iterator[Question]:
    affordable = sum(busy.values()) <= left
    # Traffic may fill just a corner of a stretch. A guess for all of it would then give up exact counts for nothing.
    look_closer = not affordable and len(busy) < _CELLS // 2 and left > 2 * len(busy) * _CELLS * _SMALL_PAGE
    for question, expected in busy.items():
        if question.stretch.length == 1:
            yield _with_larger_page(question)
        elif affordable:
            yield from _parts(question, ceil(2 * expected / page), page)
        elif look_closer:
            yield from _parts(question, _CELLS, min(page, _SMALL_PAGE))
        else:
            # Half of what is left stays for parts that turn out full, and for the searches that follow.
            share = max(left / 2 / len(busy), _SMALL_PAGE / 2)
            size = min(page / 2, max(share / _LEAST_PARTS, _SMALL_PAGE / 2))
            limit = min(page, ceil(max(3 * size, _SMALL_PAGE)))
            yield from _parts(question, ceil(expected / size), limit, asked=round(share / size))


def _parts(question: Question, parts: int, limit: int, asked: int | None = None) -> Iterator[Question]:
    """Each part has the same chance to be asked. The choice is seeded, so a window reads the same each time."""
    parts = min(max(parts, 2), question.stretch.length)
    step = parts / min(max(asked, 1), parts) if asked is not None else 1
    offset = Random(repr(question)).random() * step
    for turn in range(round(parts / step)):
        part = question.stretch.part(int(offset + turn * step), parts)
        yield Question(question.query, part, limit, question.weight * step)


def _with_larger_page(question: Question) -> Question:
    if question.limit >= LARGEST_PAGE:
        raise RunError("Jaeger holds more traces in one millisecond than it gives in one answer")
    return question._replace(limit=min(LARGEST_PAGE, 4 * question.limit))
