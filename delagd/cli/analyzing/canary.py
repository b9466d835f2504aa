"""Parts the requests that met a canary from the others of the same time."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from delagd.config.spans import DEFAULT_ATTRIBUTES
from delagd.errors import InputError
from delagd.model.rows import rows_of
from delagd.model.table import RequestTable
from delagd.report.figures import listed

_NAMED_VALUES = 5


@dataclass(frozen=True)
class Canary:
    key: str
    value: str

    @classmethod
    def parse(cls, text: str) -> Self:
        key, _, value = text.partition("=")
        if not key or not value:
            raise InputError("--canary: write KEY=VALUE, such as service.version=1.2.0")
        return cls(key, value)

    def __str__(self) -> str:
        return f"{self.key}={self.value}"

    @property
    def attributes(self) -> tuple[str, ...]:
        """The tags that must be read, beside those that always are."""
        return () if any(self.key == keys[0] for keys in DEFAULT_ATTRIBUTES.values()) else (self.key,)

    def split(self, table: RequestTable) -> tuple[RequestTable, RequestTable] | None:
        """The canary's requests, and the others that reach its services. None if no request met it."""
        carriers = {each.service: rows for each, rows in table.attributes.items() if each[1:] == (self.key, self.value)}
        if not carriers:
            return None
        reached = {service: table.reach(service) for service in carriers}
        # Another service may happen to have the same version everywhere.
        mixed = [service for service, rows in carriers.items() if len(rows) < reached[service].sum()] or list(carriers)
        met = np.zeros(len(table), dtype=bool)
        met[np.concatenate([carriers[service] for service in mixed])] = True
        others = np.any([reached[service] for service in mixed], axis=0) & ~met
        # The two rates say nothing of a sampler, so the others' times are left out.
        return rows_of(table, np.flatnonzero(met)), replace(rows_of(table, np.flatnonzero(others)), start=None)

    def unmet(self, tables: Iterable[RequestTable]) -> InputError:
        values = sorted({each.value for table in tables for each in table.attributes if each.key == self.key})
        seen = f"its values are {listed(values[:_NAMED_VALUES])}" if values else "no span has that key"
        return InputError(f"--canary: no request has {self}; {seen}")

    def notes(self, spared: int) -> list[str]:
        others = [f"Roots or classes that never met it are left out: {spared:,}."] if spared else []
        return [f"The requests are those that met {self}. The baseline is the others of the same time.", *others]
