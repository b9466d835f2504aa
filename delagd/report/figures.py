"""Numbers and times, rounded for reading."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from delagd.model.table import Measure


def decimal(value: float, places: int) -> str:
    """With thousands separators, and without trailing zeros."""
    text = f"{value:z,.{places}f}"
    return text.rstrip("0").rstrip(".") if places else text


def rounded(value: float) -> str:
    size = abs(value)
    return decimal(value, 0 if size >= 10 else 1 if size >= 1 else 2 if size >= 0.1 else 3)


def counted(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def listed(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)


def percent(share: float) -> str:
    """Says 0% only of none, and 100% only of all."""
    if 0 < share < 0.0001:
        return "<0.01%"
    if 0.999 < share < 1:
        return ">99.9%"
    return decimal(100 * share, 2 if share < 0.01 else 1 if share < 0.1 or share > 0.99 else 0) + "%"


def brief(value: float) -> str:
    """For a sentence: two digits, or the whole number."""
    return f"{value:,.0f}" if value >= 9.95 else f"{round(value, 3):.2g}"


def brief_percent(share: float) -> str:
    return f"{brief(100 * share)}%"


def duration(milliseconds: float) -> str:
    if milliseconds >= 120_000:
        return f"{brief(milliseconds / 60_000)} min"
    return f"{brief(milliseconds / 1000)} s" if milliseconds >= 999.5 else f"{brief(milliseconds)} ms"


def score(value: float) -> str:
    return f"{value:.2f}"


def milliseconds(value: float) -> str:
    return f"{decimal(value / 1000, 1)} s" if abs(value) >= 10_000 else f"{rounded(value)} ms"


def slo(value: float) -> str:
    """To the microsecond: rounding would put requests on the wrong side of it."""
    return f"{decimal(value, 3)} ms"


def amount(value: float, measure: Measure) -> str:
    return rounded(value) if measure == "calls" else milliseconds(value)


def moment(time: datetime) -> str:
    utc = time.astimezone(UTC)
    return f"{utc.day} {utc:%b %H:%M}"


def stretch(start: datetime, end: datetime) -> str:
    """To the second where it is short, and with its date once where it lies in one day."""
    first, last = start.astimezone(UTC), end.astimezone(UTC)
    until = (
        clock(last, end - start) if first.date() == last.date() else f"{last.day} {last:%b} {clock(last, end - start)}"
    )
    return f"{first.day} {first:%b} {clock(first, end - start)} to {until} UTC"


def clock(time: datetime, within: timedelta) -> str:
    """The time of day, as finely as a stretch of this length needs."""
    return time.astimezone(UTC).strftime("%H:%M:%S" if within < timedelta(minutes=30) else "%H:%M")


def length(span: timedelta) -> str:
    """In one unit, rounded down."""
    minutes = span // timedelta(minutes=1)
    if minutes < 1:
        return f"{max(span // timedelta(seconds=1), 0)} s"
    if minutes < 120:
        return f"{minutes} min"
    return f"{minutes // 60} h" if minutes < 48 * 60 else f"{span.days} days"
