"""Lengths of time as people write them: `450ms`, `1h30m`, `90d`."""

import re
from datetime import timedelta
from decimal import Decimal
from typing import Self

from delagd.errors import InputError

_MICROSECONDS = {"w": 604_800_000_000, "d": 86_400_000_000, "h": 3_600_000_000, "m": 60_000_000, "s": 1_000_000}
_MICROSECONDS |= {"ms": 1_000, "us": 1, "\N{MICRO SIGN}s": 1, "\N{GREEK SMALL LETTER MU}s": 1}
_PART = re.compile(rf"([0-9]{{1,18}}(?:\.[0-9]{{1,18}})?) ?({'|'.join(sorted(_MICROSECONDS, key=len)[::-1])}) ?")
_LONGEST_YEARS = 100


class Duration(timedelta):
    """A `timedelta` that reads and prints the notation of the configuration."""

    @classmethod
    def parse(cls, text: str) -> Self:
        """A bare number is refused: `450` could mean milliseconds or seconds."""
        written = text.strip()
        if not written or _PART.sub("", written):
            raise InputError(f"{text!r} is not a duration; write a number and a unit, such as 450ms, 1.5s, 1h30m or 7d")
        microseconds = sum(Decimal(number) * _MICROSECONDS[unit] for number, unit in _PART.findall(written))
        if microseconds > _LONGEST_YEARS * 365 * _MICROSECONDS["d"]:
            raise InputError(f"{text!r} is longer than {_LONGEST_YEARS} years")
        return cls(microseconds=round(microseconds))

    @property
    def ms(self) -> float:
        return self / timedelta(milliseconds=1)

    def __str__(self) -> str:
        rest, parts = self // timedelta(microseconds=1), []
        for unit in ("d", "h", "m", "s", "ms", "us"):
            count, rest = divmod(rest, _MICROSECONDS[unit])
            if count:
                parts.append(f"{count}{unit}")
        return "".join(parts) or "0s"
