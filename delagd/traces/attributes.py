"""Which requests carry which attributes, and the values of those that are numbers.

Values stay codes until the rare ones, perhaps millions, are left out. Numbers are under no such limit.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import isfinite, nan
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from delagd.model.table import Attribute, Floats, NumericTag, Rows
from delagd.traces.arrays import distinct, distinct_keys, run_starts
from delagd.traces.batch import KEY_END, Coded, Codes, Integers, number
from delagd.traces.naming import UNKNOWN

_NUMBERS_A_WORD = 9
"""A tag is numeric if it holds this many numbers for each other value: a few may say `unknown`."""


class AttributeRows(NamedTuple):
    """For one attribute in one block: each pair of a service and a value, and the rows that carry it."""

    service: Coded
    value: Coded
    """Both share their texts with the other blocks."""
    sizes: NDArray[np.unsignedinteger[Any]]
    rows: NDArray[np.unsignedinteger[Any]]
    """Pair after pair."""


def rows_by_value(service: Coded, value: Coded, row: Integers) -> AttributeRows:
    """Takes columns of spans whose rows rise."""
    having, rows, values = np.flatnonzero(value.codes), int(row[-1]) + 1, len(value.texts)
    numbers, pairs = distinct_keys(service.codes[having].astype(np.int64) * values + value.codes[having])
    keys = numbers * rows + row[having]
    keys = np.sort(keys[run_starts(keys)])
    pair, carriers = np.divmod(keys[run_starts(keys)], rows)
    services, codes = (part.astype(np.int32) for part in np.divmod(pairs, values))
    small = np.min_scalar_type(rows)
    return AttributeRows(
        Coded(services, service.texts),
        Coded(codes, value.texts),
        np.bincount(pair).astype(small),
        carriers.astype(small),
    )


def commonest(
    blocks: Sequence[tuple[AttributeRows, Rows]], most: int
) -> tuple[dict[Attribute, Rows], Counter[tuple[str, str]]]:
    """The table's rows for the `most` commonest values of each service and key, and how many of each are left out.

    Each block comes with the places of its rows in the table.
    """
    pair, service, value = _pairs([found for found, _ in blocks])
    counts = np.bincount(pair, np.concatenate([found.sizes for found, _ in blocks])).astype(np.int32)
    keys, key_names = number([text.partition(KEY_END)[0] for text in value.texts])
    kept = _leaders(service.codes * (int(keys.max()) + 1) + keys[value.codes], counts, most)
    place = np.full(len(counts), -1, dtype=np.int32)
    place[kept] = np.arange(len(kept))
    attributes = [
        Attribute(service.texts[owner], *value.texts[text].split(KEY_END, 1))
        for owner, text in zip(service.codes[kept].tolist(), value.codes[kept].tolist(), strict=True)
    ]
    group, groups = (
        distinct(service.codes[place < 0], keys[value.codes[place < 0]]) if len(kept) < len(counts) else (kept[:0], [])
    )
    names = ((service.texts[owner], key_names[key]) for owner, key in groups)
    rare = Counter(dict(zip(names, np.bincount(group).tolist(), strict=True)))
    return dict(zip(attributes, _carriers(blocks, place[pair], counts[kept]), strict=True)), rare


def _pairs(blocks: Sequence[AttributeRows]) -> tuple[Codes, Coded, Coded]:
    """Numbers the pairs of all blocks alike, in the order of their texts: the numbers, and what each stands for."""
    service, value = _joined([found.service for found in blocks]), _joined([found.value for found in blocks])
    keys = service.codes.astype(np.int64) * len(value.texts) + value.codes
    pairs = np.sort(keys)
    pairs = pairs[run_starts(pairs)]
    services, values = (part.astype(np.int32) for part in np.divmod(pairs, len(value.texts)))
    return np.searchsorted(pairs, keys).astype(np.int32), Coded(services, service.texts), Coded(values, value.texts)


def _joined(columns: Sequence[Coded]) -> Coded:
    """One column with only the texts in use, sorted. All share one list of texts."""
    numbers, used = distinct_keys(np.concatenate([column.codes for column in columns]))
    texts = [columns[0].texts[code] for code in used.tolist()]
    places = np.empty(len(texts), dtype=np.int32)
    places[sorted(range(len(texts)), key=texts.__getitem__)] = np.arange(len(texts))
    return Coded(places[numbers], sorted(texts))


def _leaders(group: Codes, counts: Codes, most: int) -> Integers:
    """The places of the `most` greatest counts in each group. Groups lie in rising order."""
    rank = np.arange(len(group)) - np.searchsorted(group, group)
    return np.lexsort((-counts, group))[rank < most]


def _carriers(blocks: Sequence[tuple[AttributeRows, Rows]], places: Codes, counts: Codes) -> list[Rows]:
    """`places` tells, for each pair of each block, which of `counts` it adds to; -1 for none."""
    ends = np.cumsum(counts)
    free, carriers = ends - counts, np.empty(ends[-1], dtype=np.int32)
    by_block = np.split(places, np.cumsum([len(found.sizes) for found, _ in blocks])[:-1])
    for (found, rows), place in zip(blocks, by_block, strict=True):
        sizes, kept = found.sizes.astype(np.int64), place >= 0
        targets = np.repeat(free[place] - (np.cumsum(sizes) - sizes), sizes) + np.arange(len(found.rows))
        wanted = np.repeat(kept, sizes)
        carriers[targets[wanted]] = rows[found.rows[wanted]]
        free[place[kept]] += sizes[kept]
    stretches = np.split(carriers, ends[:-1])
    for stretch in stretches:
        stretch.sort()
    return stretches


class TagValues(NamedTuple):
    """One tag of one service in some requests."""

    rows: Rows
    values: Floats
    """The greatest in each of `rows`; NaN where none is a number."""


def as_numbers(column: Coded) -> Floats:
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
