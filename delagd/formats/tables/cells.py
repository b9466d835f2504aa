"""The cells of a CSV table, as people and spreadsheets write them."""

import re
from math import nan
from typing import NamedTuple

from delagd.model.text import printable

ENDLESS_MS = 1e12
"""Over thirty years: such a number is a date, or a mistake."""

# Where decimals take commas, a spreadsheet starts a new cell after each semicolon.
_FORMULA = r"""(?=['"\s]*[=+\-@\uff1d\uff0b\uff0d\uff20])"""
_LIVE = re.compile(f"(^|;){_FORMULA}")
_DEFUSED = re.compile(f"(^|;)'{_FORMULA}")
_UNKNOWN = frozenset(("", "-", "na", "n/a", "#n/a", "nan", "null", "none"))
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'\u2019](?=\d{3}(?!\d))")
_PLAIN = re.compile(r"\+?(?:\d+([.,])?\d*|([.,])\d+)(?:e[+-]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])(?:\d{2,3}\1)*\d{3}(?:(?!\1)[.,]\d*)?", re.ASCII)


class Number(NamedTuple):
    value: float
    decimal_mark: str = ""
    """The file's decimal mark, if this cell proves it."""
    doubtful_mark: str = ""
    """In `1,234` the comma: `value` takes it for the decimal mark, but it may part thousands."""


def inert(text: str) -> str:
    """So that neither a spreadsheet nor a terminal acts on it."""
    return _LIVE.sub(r"\1'", printable(text))


def original(cell: str) -> str:
    """Undoes `inert`."""
    text = cell.strip()
    return _DEFUSED.sub(r"\1", text) if "'" in text else text


def milliseconds(cell: str) -> Number | None:
    """None for a cell that is no length of time."""
    text = cell.strip().lower()
    if text in _UNKNOWN:
        return Number(nan)
    text = _SPACED.sub("", text.removesuffix("ms").rstrip())
    if either := _EITHER.fullmatch(text):
        return Number(float(text.replace(",", ".")), doubtful_mark=either[1])
    if plain := _PLAIN.fullmatch(text):
        number = Number(float(text.replace(",", ".")), plain[1] or plain[2] or "")
    elif grouped := _GROUPED.fullmatch(text):
        number = Number(float(text.replace(grouped[1], "").replace(",", ".")), other_mark(grouped[1]))
    else:
        return None
    return None if number.value >= ENDLESS_MS else number


def other_mark(mark: str) -> str:
    return "." if mark == "," else ","
