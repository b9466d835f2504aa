"""The stretch of time that one run analyses."""

from dataclasses import dataclass
from datetime import datetime


@dataclass(frozen=True)
class Window:
    """Holds the requests whose root span starts in `[start, end)`. Both times are in UTC."""

    start: datetime
    end: datetime
