"""Reads a crontab line as cron does.

APScheduler's trigger differs: it counts weekdays from Monday, demands both the day of the month and the weekday where
cron is content with either, drops the step of `jan-jun/2`, and skips or repeats a day's firing when the clocks change.
So it is given numbers, and works on wall-clock times that are put into their zone here.
"""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from apscheduler.triggers.combining import OrTrigger
from apscheduler.triggers.cron import CronTrigger

_WEEKDAYS = ("sun", "mon", "tue", "wed", "thu", "fri", "sat")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PART = re.compile(r"(?:\*|([0-9]{1,2})(?:-([0-9]{1,2}))?)(?:/([1-9][0-9]?))?")
_NICKNAMES = {"@hourly": "0 * * * *", "@daily": "0 0 * * *", "@weekly": "0 0 * * 0", "@monthly": "0 0 1 * *"}
_LONGEST_MONTHS = (31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_SECOND, _DAY = timedelta(seconds=1), timedelta(days=1)


class Cron:
    """A time that the clocks skip fires after the change. One that they repeat fires once, unless the hour is `*`."""

    def __init__(self, line: str, timezone: str | None) -> None:
        """Raises a ValueError that starts with the key at fault."""
        self._zone = _zone(timezone)
        fields = _NICKNAMES.get(line.strip(), line).lower().split()
        if len(fields) != 5:
            raise ValueError("cron takes five fields (minute, hour, day, month, weekday), such as '*/30 * * * *'")
        minute, hour, day, month, weekday = fields
        self._repeats = hour.startswith("*")
        days, months = _numbers("day", day, 1, 31), _numbers("month", month, 1, 12, _MONTHS)
        numbered = _numbers("weekday", re.sub(r"(?<!sun)-sun", "-7", weekday), 0, 7, _WEEKDAYS)
        weekdays = {(number - 1) % 7 for number in numbered}
        either = not day.startswith("*") and not weekday.startswith("*")
        choices = [(days, set(range(7))), (set(range(1, 32)), weekdays)] if either else [(days, weekdays)]
        times = {"minute": _numbers("minute", minute, 0, 59), "hour": _numbers("hour", hour, 0, 23), "month": months}
        # APScheduler would search thousands of years for a 30 February, at every call.
        longest = max(_LONGEST_MONTHS[number - 1] for number in months)
        triggers = [_trigger(day=dates, day_of_week=week, **times) for dates, week in choices if min(dates) <= longest]
        if not triggers:
            raise ValueError("cron names a day that never comes")
        self._wall_clock = OrTrigger(triggers)

    def after(self, moment: datetime) -> datetime:
        """The first firing that is later than `moment`. Both are in UTC."""
        offset = min((moment + days * _DAY).astimezone(self._zone).utcoffset() or timedelta() for days in (-1, 1))
        wall = moment.replace(microsecond=0) + offset
        firings: list[datetime] = []
        while True:
            wall = self._wall_clock.get_next_fire_time(None, wall + _SECOND)
            first, second = (wall.replace(tzinfo=self._zone, fold=fold).astimezone(UTC) for fold in (0, 1))
            firings += [each for each in (first, max(first, second) if self._repeats else first) if each > moment]
            # No later wall-clock time can come before the earlier reading of this one.
            if firings and min(firings) <= min(first, second):
                return min(firings)


def _zone(name: str | None) -> tzinfo:
    try:
        return UTC if name is None else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError, ImportError, TypeError):
        raise ValueError(f"timezone {name!r} is unknown; write a name such as Europe/Rome") from None


def _numbers(what: str, field: str, lowest: int, highest: int, names: tuple[str, ...] = ()) -> set[int]:
    numbered = re.sub(
        r"\b[a-z]+\b", lambda word: str(names.index(word[0]) + lowest) if word[0] in names else "?", field
    )
    numbers: set[int] = set()
    for part in numbered.split(","):
        match = _PART.fullmatch(part)
        start, end, step = match.groups() if match else ("-1", None, None)
        first, last = int(start or lowest), int(end or (start if start and not step else highest))
        if not lowest <= first <= last <= highest:
            words = f" or {names[0]} to {names[-1]}" if names else ""
            raise ValueError(
                f"cron has {field!r} for the {what}; write *, or {lowest} to {highest}{words}, "
                "in lists, rising ranges and steps"
            )
        numbers.update(range(first, last + 1, int(step or 1)))
    return numbers


def _trigger(**fields: set[int]) -> CronTrigger:
    return CronTrigger(timezone=UTC, **{key: ",".join(map(str, sorted(numbers))) for key, numbers in fields.items()})
