"""The tags whose values are numbers, kept as numbers so that no limit on distinct values applies."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import isfinite, nan
from typing import NamedTuple

import numpy as np

from delagd.model.table import Floats, NumericTag, Rows
from delagd.traces.arrays import run_starts
from delagd.traces.batch import KEY_END, Coded, Integers
from delagd.traces.naming import UNKNOWN

_NUMBERS_A_WORD = 9
"""A tag is numeric if it holds this many numbers for each other value: a few may say `unknown`."""


class TagValues(NamedTuple):
    """One tag of one service in some requests."""

    rows: Rows
    values: Floats
    """The greatest in each of `rows`; NaN where none is a number."""


def parse(column: Coded) -> Floats:
    """Each span's value as a number, or NaN."""
    return np.array([_number(text.partition(KEY_END)[2]) for text in column.texts])[column.codes]


def _number(text: str) -> float:
    try:
        return value if isfinite(value := float(text)) and "_" not in text else nan
    except ValueError:
        return nan


def by_service(service: Coded, values: Floats, having: Integers, row: Integers) -> Iterator[tuple[str, TagValues]]:
    """Takes columns of spans whose rows rise, and the places of the spans that have the tag."""
    for code in np.unique(service.codes[having]).tolist():
        own = having[service.codes[having] == code]
        firsts = np.flatnonzero(run_starts(row[own]))
        found = TagValues(row[own[firsts]].astype(np.int32), np.fmax.reduceat(values[own], firsts))
        yield service.texts[code] or UNKNOWN, found


@dataclass(frozen=True, eq=False, repr=False)
class NumericColumns(Mapping[NumericTag, Floats]):
    pieces: Mapping[NumericTag, Sequence[tuple[TagValues, Rows]]]
    """Each with the places of its block's rows in the table."""
    rows: int

    def __getitem__(self, tag: NumericTag) -> Floats:
        column = np.full(self.rows, np.nan)
        for (rows, values), places in self.pieces[tag]:
            column[places[rows]] = values
        return column

    def __iter__(self) -> Iterator[NumericTag]:
        return iter(self.pieces)

    def __len__(self) -> int:
        return len(self.pieces)


def numeric_columns(blocks: Sequence[tuple[Mapping[NumericTag, TagValues], Rows]], rows: int) -> NumericColumns:
    pieces: defaultdict[NumericTag, list[tuple[TagValues, Rows]]] = defaultdict(list)
    lead: Counter[NumericTag] = Counter()
    for tags, places in blocks:
        for tag, found in tags.items():
            pieces[tag].append((found, places))
            words = int(np.count_nonzero(np.isnan(found.values)))
            lead[tag] += len(found.values) - words - _NUMBERS_A_WORD * words
    return NumericColumns({tag: pieces[tag] for tag in sorted(pieces) if lead[tag] >= 0}, rows)
