"""A class's past as blocks of merged windows, and which of them a window is judged against."""

from collections import Counter
from collections.abc import Sequence, Set
from typing import Literal, NamedTuple

HOUR, DAY, _WEEK = 3600, 86_400, 7 * 86_400
STRIDE = 3 * HOUR
"""The longest that a usual block grows. Eight a day show its rhythm."""
FOUNDING_ROWS = 200
"""A block grows until it has so many requests, however long that takes."""
DAYS_FOR_A_HABIT = 2
"""Once is an incident."""
_IN_A_BASELINE = 6
_FEWEST_OLDEST = 3


class Block(NamedTuple):
    """Windows of one outcome whose profiles are merged. Blocks of different outcomes may overlap in time."""

    start: int
    end: int
    outcome: Literal["same", "worse", "undecided"]
    rows: int
    services: frozenset[str] = frozenset()
    """Those at fault in a worse one; "" stands for none in particular."""
    added_ms: float = 0.0
    """The most that they added to the mean latency of one of its windows."""
    founds: bool = False
    """A change became usual here, so the blocks before it no longer count."""
    crept: bool = False
    """It was judged against the oldest blocks."""


class References(NamedTuple):
    recent: tuple[Block, ...] = ()
    """Usual ones, spread over the last day."""
    oldest: tuple[Block, ...] = ()
    """Usual ones against which a creep shows. Only given when it is time to look for one, or there is one."""
    habitual: tuple[Block, ...] = ()
    """Worse ones of this time on earlier days, if it is a rush hour."""
    growing: tuple[Block, ...] = ()
    """Those that the window may be merged into; at most one of each outcome."""
    later: tuple[Block, ...] = ()
    """Usual ones after the window, if they are the few of a young history."""
    adopted: tuple[Block, ...] = ()
    """Those of a change that has just lasted long enough, as they are to be stored."""
    became_usual: frozenset[str] = frozenset()
    """The services of that change."""
    unneeded: tuple[Block, ...] = ()
    has_crept: bool = False
    may_have_recovered: bool = False
    """It is time to see whether the first blocks, which had nothing to be judged by, were an incident's."""
    is_merged: bool = False
    """The window is part of a larger block already, or was accepted. Reading it again then teaches nothing."""


def references(stored: Sequence[Block], start: int, end: int, usual_after: float) -> References:
    """For the window between those times. `stored` holds all of the class's blocks, by their start."""
    earlier = [each for each in stored if each.start < start]
    lasting, adopted = _adopt(earlier, start, usual_after)
    replaced = {each.start: each for each in adopted}
    earlier = [replaced.get(each.start, each) for each in earlier]
    usual = _usual(earlier, usual_after)
    kept = usual[-_IN_A_BASELINE:]
    recent = _evenly([each for each in usual if each.end > usual[-1].end - DAY or each in kept])
    newest = max(earlier, key=lambda each: each.end, default=None)
    growing = _growing(earlier, usual, start)
    is_time_to_look = bool(usual) and newest == usual[-1] and newest not in growing
    has_crept = newest is not None and newest.crept
    oldest = usual[: max(_FEWEST_OLDEST, len(usual) // 3)] if len(usual) > _FEWEST_OLDEST else []
    later = [each for each in stored if each.start >= end and each.outcome == "same"]
    overlapping = [each for each in stored if each.start < end and each.end > start]
    return References(
        recent=recent,
        oldest=_evenly(oldest) if is_time_to_look or has_crept else (),
        habitual=_habitual(earlier, end) if end - start < DAY else (),
        growing=growing,
        later=tuple(later) if len(later) <= _IN_A_BASELINE else (),
        adopted=tuple(adopted),
        became_usual=lasting,
        unneeded=tuple(each for each in earlier if each.end < end - usual_after - _WEEK and each not in kept),
        has_crept=has_crept,
        may_have_recovered=is_time_to_look and recent[0] == usual[0] and not usual[0].founds,
        is_merged=any(each.founds or (each.start, each.end) != (start, end) for each in overlapping),
    )


def _usual(earlier: Sequence[Block], usual_after: float) -> list[Block]:
    usual: list[Block] = []
    was_worse = False
    for each in earlier:
        if each.outcome == "same":
            # In a migrated history, only the gap tells that a change became usual by lasting.
            has_lasted = was_worse and bool(usual) and each.start - usual[-1].end >= usual_after
            if each.founds or has_lasted:
                usual.clear()
            usual.append(each)
        was_worse = each.outcome == "worse" or (was_worse and each.outcome != "same")
    return usual


def _growing(earlier: Sequence[Block], usual: Sequence[Block], start: int) -> tuple[Block, ...]:
    """Usual blocks are short while history is, so that a baseline soon has several to tell how windows differ."""
    last = {each.outcome: each for each in earlier}
    growing = [last["undecided"]] if "undecided" in last else []
    if "worse" in last and last["worse"].start // HOUR == start // HOUR:
        growing.append(last["worse"])
    if usual:
        longest = min(STRIDE, (start - usual[0].start) / _IN_A_BASELINE)
        if usual[-1].rows < FOUNDING_ROWS or start - usual[-1].start < longest:
            growing.append(usual[-1])
    return tuple(growing)


def _adopt(earlier: Sequence[Block], now: int, usual_after: float) -> tuple[frozenset[str], list[Block]]:
    """The services whose change has lasted, and its blocks. Only its first half is usual: the rest may hold news."""
    usual_until = max((each.end for each in earlier if each.outcome == "same"), default=0)
    spell = [each for each in earlier if each.outcome == "worse" and each.end > usual_until]
    began: dict[str, int] = {}
    for each in spell:
        began = {service: began.get(service, max(each.start, usual_until)) for service in each.services}
    lasting = frozenset(service for service, since in began.items() if now - since >= usual_after)
    if not lasting:
        return lasting, []
    since = max(began[service] for service in lasting)
    spell = [each for each in spell if each.end > since]
    chosen = _with_only(lasting, [each for each in spell if each.start < since + usual_after / 2], fewest=1)
    return lasting, [
        Block(each.start, each.end, "same", each.rows, founds=each == chosen[0])
        if each in chosen
        else each._replace(services=each.services - lasting, crept=False)
        for each in spell
    ]


def _habitual(earlier: Sequence[Block], end: int) -> tuple[Block, ...]:
    """For each day of the past week, the slowest block within an hour of this time whose slowdown passed."""
    by_day: dict[int, Block] = {}
    for each in earlier:
        if each.outcome != "worse":
            continue
        day = round((end - each.end) / DAY)
        is_near = 1 <= day <= _WEEK // DAY and each.start - HOUR < end - day * DAY <= each.end + HOUR
        if is_near and _has_passed(each, earlier) and each.added_ms >= by_day.get(day, each).added_ms:
            by_day[day] = each
    seen = Counter(service for each in by_day.values() for service in each.services)
    habits = {service for service, days in seen.items() if days >= DAYS_FOR_A_HABIT}
    alike = [each for each in by_day.values() if each.services & habits]
    return tuple(_with_only(habits, alike, DAYS_FOR_A_HABIT)[-_IN_A_BASELINE:])


def _has_passed(block: Block, earlier: Sequence[Block]) -> bool:
    usual = [each for each in earlier if each.outcome == "same"]
    since = max((each.end for each in usual if each.start < block.start), default=block.start)
    until = min((each.start for each in usual if each.end > block.end), default=None)
    was_worse = [each for each in earlier if each.outcome == "worse" and since < each.end and each.start < (until or 0)]
    return until is not None and (not was_worse or was_worse[-1].end - was_worse[0].start < DAY - 2 * HOUR)


def _with_only(services: Set[str], blocks: Sequence[Block], fewest: int) -> Sequence[Block]:
    """Those in which no other service was at fault, if there are enough: all that a baseline holds passes for usual."""
    pure = [each for each in blocks if each.services <= services]
    return pure if len(pure) >= fewest else blocks


def _evenly(blocks: Sequence[Block]) -> tuple[Block, ...]:
    """At most a baseline's worth, with the first and the last."""
    if len(blocks) <= _IN_A_BASELINE:
        return tuple(blocks)
    return tuple(blocks[place * (len(blocks) - 1) // (_IN_A_BASELINE - 1)] for place in range(_IN_A_BASELINE))
