"""What was read to make a report, and what was left out."""

from collections import Counter
from collections.abc import Collection
from typing import Self

import msgspec

from delagd.model.table import Reading


class InputSummary(msgspec.Struct, frozen=True):
    spans: int
    dropped: dict[str, int]
    repaired: dict[str, int]
    warnings: list[str]

    @classmethod
    def of(cls, readings: Collection[Reading]) -> Self:
        dropped, repaired = Counter[str](), Counter[str]()
        for reading in readings:
            dropped.update(reading.dropped)
            repaired.update(reading.repaired)
        return cls(
            spans=sum(reading.spans for reading in readings),
            dropped=dict(sorted(dropped.items())),
            repaired=dict(sorted(repaired.items())),
            warnings=list(dict.fromkeys(warning for reading in readings for warning in reading.warnings)),
        )
