"""What a cause was known by in one window. A backfill needs it as it was then, not as it is described today."""

from typing import Self

import msgspec
from msgspec.structs import replace

from delagd.model.predicates import Predicate
from delagd.model.results import Pattern


class Signature(msgspec.Struct, frozen=True, array_like=True):
    predicates: tuple[Predicate, ...]
    site: str | None
    service: str | None
    changed: bool | None
    delay_ms: float
    natural: bool

    @classmethod
    def of(cls, pattern: Pattern) -> Self:
        told = pattern.explanation
        delay_ms, natural = (0.0, False) if told is None else (told.added_latency_ms, told.natural)
        return cls(pattern.predicates, pattern.site, pattern.service, pattern.changed, delay_ms, natural)

    def laid_over(self, pattern: Pattern) -> Pattern:
        told = pattern.explanation and replace(
            pattern.explanation, added_latency_ms=self.delay_ms, natural=self.natural
        )
        known_by = {"site": self.site, "service": self.service, "changed": self.changed}
        return replace(pattern, predicates=self.predicates, explanation=told, **known_by)
