"""Shows sparse blocks as the columns of one table, each built when it is asked for."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np

from delagd.model.table import Floats, RequestTable, Rows, Site
from delagd.traces.sums import Sums

Key = TypeVar("Key", str, Site)

_COUNTS = ("calls", "failed", "cut_off")
_KEPT_BYTES = 16 * 2**20
"""Of each measure. An analysis goes over all columns many times, so keeping the first beats keeping the latest."""


class Part(NamedTuple):
    block: Sums
    rows: Rows
    """Where the block's rows are in the table."""


class Piece(NamedTuple):
    """A stretch of one block's cells."""

    part: Part
    first: int
    end: int

    def total(self, measure: str) -> float:
        cells = self.part.block.cells.get(measure)
        return 0.0 if cells is None else float(np.nansum(cells[self.first : self.end], dtype=np.float64))


@dataclass(frozen=True, eq=False, repr=False)
class Columns(Mapping[Key, Floats]):
    measure: str
    pieces: Mapping[Key, Sequence[Piece]]
    rows: int
    _kept: dict[Key, Floats] = field(default_factory=dict, init=False)

    def __getitem__(self, key: Key) -> Floats:
        if (values := self._kept.get(key)) is None:
            values = self._built(key)
            values.flags.writeable = False
            if (len(self._kept) + 1) * values.nbytes <= _KEPT_BYTES:
                self._kept[key] = values
        return values

    def _built(self, key: Key) -> Floats:
        values, combine = np.zeros(self.rows), np.maximum if self.measure == "longest" else np.add
        for (block, rows), first, end in self.pieces[key]:
            if (cells := block.cells.get(self.measure)) is not None:
                places = rows.take(block.cell_rows[first:end]).astype(np.intp)
                values[places] = combine(values[places], cells[first:end])
        return values if self.measure in _COUNTS else values / 1000

    def __contains__(self, key: object) -> bool:
        return key in self.pieces

    def __iter__(self) -> Iterator[Key]:
        return iter(self.pieces)

    def __len__(self) -> int:
        return len(self.pieces)


def without_rpcs(table: RequestTable, rpcs: Collection[str]) -> RequestTable:
    """Takes away the columns that patterns are made of. The call tree and the critical path stay whole."""

    def narrowed(columns: Mapping[str, Floats]) -> Columns[str]:
        assert isinstance(columns, Columns)
        return replace(columns, pieces={rpc: found for rpc, found in columns.pieces.items() if rpc not in rpcs})

    return replace(table, time=narrowed(table.time), self_time=narrowed(table.self_time), calls=narrowed(table.calls))
