"""Reads a crontab line as cron does.

APScheduler's own reader differs in two ways: it counts weekdays from Monday, and it demands both the day of the month
and the weekday where cron is content with either.
"""

import re
from datetime import UTC, datetime, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from apscheduler.triggers.base import BaseTrigger
from apscheduler.triggers.combining import OrTrigger
from apscheduler.triggers.cron import CronTrigger

_WEEKDAYS = ("sun", "mon", "tue", "wed", "thu", "fri", "sat")
_WEEKDAY_RANGE = re.compile(r"(?:\*|([0-7])(?:-([0-7]))?)(?:/([1-7]))?")
_NICKNAMES = {"@hourly": "0 * * * *", "@daily": "0 0 * * *", "@weekly": "0 0 * * 0", "@monthly": "0 0 1 * *"}
_LEAP_YEAR = (datetime(2023, 12, 31, tzinfo=UTC), datetime(2025, 1, 1, tzinfo=UTC))


def cron_trigger(line: str, timezone: str | None) -> BaseTrigger:
    """Raises a ValueError that starts with the key at fault."""
    zone = _zone(timezone)
    fields = _NICKNAMES.get(line.strip(), line).lower().split()
    if len(fields) != 5:
        raise ValueError("cron takes five fields (minute, hour, day, month, weekday), such as '*/30 * * * *'")
    minute, hour, day, month, weekday = fields
    either = not day.startswith("*") and not weekday.startswith("*")
    try:
        weekdays = _weekday_names(weekday)
        days = [(day, "*"), ("*", weekdays)] if either else [(day, weekdays)]
        times = {"minute": minute, "hour": hour, "month": month, "timezone": zone}
        # APScheduler would search thousands of years for a 30 February, at every call.
        triggers = [CronTrigger(day=day, day_of_week=names, **times) for day, names in days if _exists(day, month)]
    except ValueError as error:
        raise ValueError(f"cron is not valid: {error}") from None
    if not triggers:
        raise ValueError("cron names a day that never comes")
    return OrTrigger(triggers)


def _zone(name: str | None) -> tzinfo:
    try:
        return UTC if name is None else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"timezone {name!r} is unknown; write a name such as Europe/Rome") from None


def _exists(day: str, month: str) -> bool:
    start, end = _LEAP_YEAR
    return CronTrigger(day=day, month=month, end_date=end, timezone=UTC).get_next_fire_time(None, start) is not None


def _weekday_names(field: str) -> str:
    numbered = field.replace("-sun", "-7")
    for number, name in enumerate(_WEEKDAYS):
        numbered = numbered.replace(name, str(number))
    numbers: set[int] = set()
    for part in numbered.split(","):
        match = _WEEKDAY_RANGE.fullmatch(part)
        if match is None or (match[2] and match[2] < match[1]):
            raise ValueError(f"{field!r} is not a weekday; write 0 to 7 or sun to sat, in lists and rising ranges")
        first, last, step = match.groups()
        numbers.update(range(int(first or 0), int(last or (first if first and not step else 6)) + 1, int(step or 1)))
    return ",".join(sorted({_WEEKDAYS[number % 7] for number in numbers}))
