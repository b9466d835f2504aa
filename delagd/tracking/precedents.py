"""Which earlier windows a window is judged against, and so which are worth reading and keeping.

All of it follows from the earlier windows' verdicts, the acceptances and the settings, whatever order they came in.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence, Set
from datetime import datetime, timedelta
from itertools import groupby
from typing import NamedTuple

from delagd.config.timetable import Timetable
from delagd.model.window import Window

_HOUR, _DAY, _WEEK = timedelta(hours=1), timedelta(days=1), timedelta(weeks=1)
_STRIDE = timedelta(hours=3)
"""Eight windows a day show its rhythm."""
_NEWEST = 24
"""So many windows are kept without thinning."""
_IN_A_BASELINE = 12
"""Enough to tell how windows differ, and few enough to compare with quickly."""
_FEWEST_SETTLED = 3
_JUST_BEFORE = 8
"""A new installation reads so many windows in a row, and older ones a stride apart."""
DAYS_FOR_A_HABIT = 2
"""Once is an incident."""


class Precedent(NamedTuple):
    """A window whose profile is stored."""

    end: datetime
    changed: frozenset[str] | None
    """The sites that were slower than usual. None with too little traffic."""


class Acceptance(NamedTuple):
    """The operator has declared the windows that end in `[since, until]` usual."""

    since: datetime
    until: datetime


class References(NamedTuple):
    """The ends of the windows that may serve as one window's baseline."""

    recent: tuple[datetime, ...] = ()
    """The last day's worth of usual windows."""
    settled: tuple[datetime, ...] = ()
    """The oldest usual ones, against which a creep shows."""
    daily: tuple[Precedent, ...] = ()
    """This time on earlier days, with the sites that were slow then and recovered within the day."""
    is_young: bool = False
    """The recent ones reach back to the first, which were taken for usual with nothing to judge them by."""
    ongoing: frozenset[str] = frozenset()
    """The sites that had changed in the window before."""

    @property
    def settled_span_a_day(self) -> bool:
        return bool(self.settled) and self.settled[-1] - self.settled[0] >= _DAY - _STRIDE


def references(
    window: Window, stored: Sequence[Precedent], acceptances: Sequence[Acceptance], usual_after: timedelta
) -> References:
    """`stored` holds windows before this one, oldest first."""
    earlier = [each for each in worth_keeping(window.end, stored, usual_after) if each.changed is not None]
    usual = _usual_windows(window.end, earlier, acceptances, usual_after)
    recent = [end for end in usual if end > usual[-1] - _DAY or end in usual[-_IN_A_BASELINE:]]
    settled = usual[: max(_FEWEST_SETTLED, len(usual) // 3)]
    daily = _same_time_of_day(window.end, earlier) if window.end - window.start < _DAY else ()
    ongoing = earlier[-1].changed if earlier else None
    settled = [] if settled == recent else settled
    return References(_evenly(recent), _evenly(settled), tuple(daily), recent == usual, ongoing or frozenset())


def worth_keeping(end: datetime, stored: Sequence[Precedent], usual_after: timedelta) -> list[Precedent]:
    """Of the windows before `end`: the newest, and a thinning of those that a lasting change or a habit may span."""
    firsts: dict[Hashable, Precedent] = {}
    for each in stored:
        if each.end >= end - usual_after - _WEEK:
            slot = each.end.timestamp() // (_HOUR if each.changed else _STRIDE).total_seconds()
            firsts.setdefault((each.changed is None, bool(each.changed), slot), each)
    unchanged = [each for each in stored if each.changed == frozenset()]
    return sorted({*firsts.values(), *stored[-_NEWEST:], *unchanged[-_NEWEST:]}, key=lambda each: each.end)


def worth_reading(window: Window, timetable: Timetable) -> list[Window]:
    """The windows that give this one a baseline, the newest first."""
    wanted = set(timetable.before(window, _JUST_BEFORE))
    mark = window.end - timedelta(seconds=window.end.timestamp() % _STRIDE.total_seconds())
    for strides in range(DAYS_FOR_A_HABIT * _DAY // _STRIDE + 2):
        wanted.add(timetable.first_from(mark - strides * _STRIDE))
    return sorted((each for each in wanted if each.end < window.end), key=lambda each: each.end, reverse=True)


def _usual_windows(
    end: datetime, earlier: Sequence[Precedent], acceptances: Sequence[Acceptance], usual_after: timedelta
) -> list[datetime]:
    """Those without a change. Once a change is accepted or has lasted, its own windows take their place."""
    usual: list[datetime] = []
    began: dict[str, datetime] = {}
    for place, (then, changed) in enumerate(earlier):
        began = {site: began.get(site, then) for site in changed or ()}
        usual += [] if changed else [then]
        following = earlier[place + 1].end if place + 1 < len(earlier) else end
        if accepted := [each for each in acceptances if then <= each.until < following]:
            usual, began = [each.end for each in earlier if accepted[-1].since <= each.end <= then], {}
        elif lasting := {site: since for site, since in began.items() if following - since >= usual_after}:
            # Only its first half, and without other changes: a younger incident goes on being one.
            since = max(lasting.values())
            spell = [each for each in earlier if since <= each.end <= since + usual_after / 2]
            usual = [each.end for each in _with_only(lasting.keys(), spell, fewest=1)]
            began = {site: since for site, since in began.items() if site not in lasting}
    return usual


def _with_only(sites: Set[str], windows: Sequence[Precedent], fewest: int) -> Sequence[Precedent]:
    """Those in which no other site had changed, if there are enough: all that a baseline holds passes for usual."""
    pure = [each for each in windows if (each.changed or frozenset()) <= sites]
    return pure if len(pure) >= fewest else windows


def _same_time_of_day(end: datetime, earlier: Sequence[Precedent]) -> list[Precedent]:
    """For each day of the past week, the nearest window within an hour that had a passing change."""
    passing = _passing(earlier)
    days = []
    for day in range(_WEEK // _DAY, 0, -1):
        near = sorted((abs(then - (end - day * _DAY)), then) for then in passing)
        days += [Precedent(then, frozenset(passing[then])) for distance, then in near[:1] if distance <= _HOUR]
    seen = Counter(site for each in days for site in each.changed or ())
    habits = frozenset(site for site, count in seen.items() if count >= DAYS_FOR_A_HABIT)
    days = [each for each in days if not habits.isdisjoint(each.changed or ())]
    return [Precedent(then, habits & (sites or set())) for then, sites in _with_only(habits, days, DAYS_FOR_A_HABIT)]


def _passing(earlier: Sequence[Precedent]) -> dict[datetime, set[str]]:
    """By window, its changed sites that recovered within a day."""
    passing: dict[datetime, set[str]] = {}
    for site in {site for each in earlier for site in each.changed or ()}:
        for ends in _spells(site, earlier):
            if ends[-1] != earlier[-1].end and ends[-1] - ends[0] < _DAY - 2 * _HOUR:
                for end in ends:
                    passing.setdefault(end, set()).add(site)
    return passing


def _spells(site: str, earlier: Sequence[Precedent]) -> Iterator[list[datetime]]:
    for is_changed, spell in groupby(earlier, key=lambda each: site in (each.changed or ())):
        if is_changed:
            yield [each.end for each in spell]


def _evenly(ends: Sequence[datetime]) -> tuple[datetime, ...]:
    """At most a baseline's worth, with the first and the last."""
    if len(ends) <= _IN_A_BASELINE:
        return tuple(ends)
    return tuple(ends[place * (len(ends) - 1) // (_IN_A_BASELINE - 1)] for place in range(_IN_A_BASELINE))
