"""Plans how to list a share of the spans that a query matches, at the cost of that share.

The window is halved, by counts, into cells of few spans each. In a cell only the spans that start within some short
stretches are listed, and they stand for the cell's count. Range queries are answered from the index, give the same
answer each time, and work on every server; a random score would visit every span.
"""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

Stretch = tuple[int, int]
"""From a millisecond of the epoch up to, but without, another."""

_CELLS = 32
_FEWEST_STRETCHES, _MOST_STRETCHES = 8, 64
_SPANS_A_STRETCH = 50
_SMALLEST_CELL_TARGET = 200
_FEWEST_LISTED = 16


@dataclass(frozen=True)
class Part:
    stretches: list[Stretch]
    spans: int
    """How many spans start in the stretches."""
    weight: float = 1.0
    """How many spans each of them stands for."""


def plan_listing(
    count: Callable[[list[Stretch]], int], window: Stretch, total: int, target: int, *, rough: bool = False
) -> Iterator[Part]:
    """Parts that hold about `target` of the window's `total` spans, with weights that add up to the total.

    A `rough` plan takes few searches, and may misjudge how the spans are spread over the window.
    """
    if total <= target:
        yield from [Part([window], total)] if total else []
        return
    rate = target / total
    largest_cell = total if rough else max(total / _CELLS, _SMALLEST_CELL_TARGET / rate)
    cells = [(window, total)]
    while cells:
        (first, end), spans = cells.pop()
        if spans <= 2 * _FEWEST_LISTED or end - first == 1:
            yield Part([(first, end)], spans)
            continue
        if spans <= largest_cell:
            stretches = _stretches(first, end, spans, max(rate, _FEWEST_LISTED / spans))
            expected = spans * sum(stop - start for start, stop in stretches) / (end - first)
            found = count(stretches)
            # Far from the expectation, the traffic is bursty here and the stretches misrepresent it: look closer.
            if expected / 1.5 <= found <= expected * 1.5:
                yield Part(stretches, found, spans / found)
                continue
        middle = (first + end) // 2
        earlier = count([(first, middle)])
        cells += [cell for cell in (((middle, end), spans - earlier), ((first, middle), earlier)) if cell[1] > 0]


def in_pages(count: Callable[[list[Stretch]], int], part: Part, page_size: int) -> Iterator[Part]:
    """Halves the part until each piece fits a page, or is one millisecond. Only then is a cursor needed."""
    (first, end), *others = part.stretches
    if part.spans <= page_size or (not others and end - first == 1):
        yield part
        return
    whole = part.stretches if others else [(first, (first + end) // 2), ((first + end) // 2, end)]
    for half in (whole[: len(whole) // 2], whole[len(whole) // 2 :]):
        if spans := count(half):
            yield from in_pages(count, Part(half, spans, part.weight), page_size)


def _stretches(first: int, end: int, spans: int, share: float) -> list[Stretch]:
    """One in each equal period, at a place drawn from a fixed seed, so that periodic traffic cannot dodge them."""
    covered = max(1, round((end - first) * share))
    periods = min(max(_FEWEST_STRETCHES, round(spans * share / _SPANS_A_STRETCH)), _MOST_STRETCHES, covered)
    length = min(round(covered / periods), (end - first) // periods)
    draw = random.Random(first ^ end)
    edges = (first + (end - first) * period // periods for period in range(periods + 1))
    starts = (draw.randint(start, stop - length) for start, stop in pairwise(edges))
    return [(start, start + length) for start in starts]
