"""The times in a table of spans. Their unit is told by the table, or the table is refused: it is never guessed."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from statistics import median
from typing import Any

from delagd.errors import InputError
from delagd.formats.decoders.plain import PlainSpan
from delagd.formats.tables.cells import milliseconds, other_mark

NANOSECOND, MICROSECOND, MILLISECOND, SECOND = 1, 10**3, 10**6, 10**9
UNITS = {
    **dict.fromkeys(("ns", "nano", "nanos", "nanoseconds"), NANOSECOND),
    **dict.fromkeys(("us", "\u00b5s", "\u03bcs", "micro", "micros", "microseconds"), MICROSECOND),
    **dict.fromkeys(("ms", "milli", "millis", "milliseconds"), MILLISECOND),
    **dict.fromkeys(("s", "sec", "secs", "seconds"), SECOND),
    **dict.fromkeys(("min", "mins"), 60 * SECOND),
}

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_RECENT = range(10**18, 10**19)
"""The years 2001 to 2286, in nanoseconds. A moment falls within them in one unit at most."""
_NUMBER = re.compile(r"\d{1,20}(?:[.,]\d{1,12})?|\d[.,]\d{12,20}[eE]\+?\d\d?", re.ASCII)
"""Not the six digits that a spreadsheet leaves of a large number."""
_KIBANA = "%b %d, %Y @ %H:%M:%S.%f"
_WITH_UNIT = re.compile(rf"(.*\d) ?({'|'.join(UNITS)})")
_LONGEST_USUAL_US = 60e6
_NESTED = (0.002, 10)
"""Bounds on how far into a span its last child starts. A unit that is wrong a thousandfold misses them."""


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and cell.strip().lower() in ("", "-", "null", "none", "nan", "\\n"))


def unit_of_moment(cell: Any) -> int | None:
    """Of a number that counts from 1970."""
    if not _NUMBER.fullmatch(text := str(cell).strip()):
        return None
    count = Decimal(text.replace(",", "."))
    return next((unit for unit in (NANOSECOND, MICROSECOND, MILLISECOND, SECOND) if int(count * unit) in _RECENT), None)


def moment_us(cell: Any, unit: int | None) -> int | None:
    """Of a date, or of a number in this unit. A date without a zone is in UTC."""
    if _NUMBER.fullmatch(text := str(cell).strip()):
        return unit and int((int(text) if text.isdigit() else Decimal(text.replace(",", "."))) * unit // MICROSECOND)
    with suppress(ValueError, OverflowError):
        if "@" in text:
            date = datetime.strptime(text, _KIBANA).replace(tzinfo=UTC)
        else:
            date = datetime.fromisoformat(text.removesuffix(" UTC").replace(" +", "+").replace(" -", "-"))
        return ((date if date.tzinfo else date.replace(tzinfo=UTC)) - _EPOCH) // timedelta(microseconds=1)
    return None


def has_unit(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_WITH_UNIT.fullmatch(cell.strip()))


def decimal_mark(cells: Sequence[Any], usual: str) -> str:
    """The one that these durations prove, or else the usual one, unless a cell might hold thousands."""
    numbers = {text: milliseconds(_parts(text)[0]) for text in cells if isinstance(text, str)}
    proven = {number.decimal_mark for number in numbers.values() if number} - {""}
    if len(proven) > 1:
        raise InputError("mixes decimal marks in its durations")
    doubtful = (text for text, number in numbers.items() if number and number.doubtful_mark == other_mark(usual))
    if not proven and (text := next(doubtful, None)):
        raise InputError(f"has the duration {text!r}, which may be a fraction or thousands; save it as 1234.0")
    return next(iter(proven), usual)


def duration_us(cell: Any, unit: int | None, mark: str) -> float | None:
    """None for a cell that is no length of time, or has no unit."""
    text, own_unit = _parts(str(cell))
    unit = own_unit or unit
    if not isinstance(cell, str) or text.lstrip("-").isdecimal() or re.fullmatch(r"-\d+\.\d+", text):
        with suppress(ValueError, OverflowError):
            return unit and round(float(text) * unit / MICROSECOND, 3)
    number = milliseconds(text) if isinstance(cell, str) else None
    if number is None or unit is None:
        return None
    thousands = number.doubtful_mark not in ("", mark)
    return round(number.value * (1000 if thousands else 1) * unit / MICROSECOND, 3)


def _parts(cell: str) -> tuple[str, int | None]:
    found = _WITH_UNIT.fullmatch(cell := cell.strip())
    return (found[1], UNITS[found[2]]) if found else (cell, None)


def are_plausible(spans: Sequence[PlainSpan]) -> bool:
    """Whether the durations fit the starts, where only the columns' names suggest their unit."""
    timed = {(s.trace_id, s.span_id): (s.start_us, s.duration_us) for s in spans if s.start_us and s.duration_us}
    reach: defaultdict[object, float] = defaultdict(float)
    for span in spans:
        if span.start_us and (parent := timed.get(key := (span.trace_id, span.parent_id))):
            reach[key] = max(reach[key], (span.start_us - parent[0]) / parent[1])
    shares = [share for share in reach.values() if share > 0]
    if shares and (max(shares) < _NESTED[0] or median(shares) > _NESTED[1]):
        return False
    return not timed or median(duration for _, duration in timed.values()) < _LONGEST_USUAL_US
