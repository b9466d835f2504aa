"""A CSV table with a span a row."""

import csv
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from delagd.errors import InputError
from delagd.formats.decoders import plain
from delagd.formats.decoders.tags import Wanted
from delagd.formats.streams import NoSpansError, Warn, text_lines
from delagd.formats.streams.text import LONGEST_LINE_MIB
from delagd.formats.tables.cells import original
from delagd.formats.tables.csv_header import DELIMITERS, LINES_SEARCHED, names_latency
from delagd.formats.tables.span_rows import Row, RowReader, lacking_columns
from delagd.traces.batch import SpanBatch

_STRETCH_CELLS = 100_000
_LONGEST_HEADER = 1 << 17
"""The most that the csv module takes for one cell."""


class SpanHeader(NamedTuple):
    line: int
    delimiter: str
    names: list[str]


def find_span_header(head: bytes) -> SpanHeader | None:
    """None for any other text. A table of requests may have ids and times too, but has a latency and no parents."""
    for number, line in enumerate(islice(text_lines([head.decode(errors="ignore").encode()]), LINES_SEARCHED), 1):
        if "trace" in line.lower() and len(line) < _LONGEST_HEADER:
            delimiter = max(DELIMITERS, key=line.count)
            names = [original(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
            lacking = lacking_columns(names)
            if names_latency(names) and (lacking or "parent" not in line.lower()):
                return None
            if not lacking:
                return SpanHeader(number, delimiter, names)
            if "trace id" not in lacking and len(lacking) <= 2:
                raise NoSpansError(f"seems to list traces or spans, but has no column for the {lacking[0]}")
    return None


def read_span_table(blocks: Iterable[bytes], header: SpanHeader, wanted: Wanted, warn: Warn) -> Iterator[SpanBatch]:
    rows, reader = _rows(islice(text_lines(blocks), header.line, None), header), None
    while stretch := list(islice(rows, 1 + _STRETCH_CELLS // len(header.names))):
        if reader is None:
            reader = RowReader(header.names, stretch, wanted.places, "," if header.delimiter == ";" else ".")
            for warning in reader.warnings:
                warn(warning)
        yield plain.decode(reader.spans(stretch), wanted)
    if reader is None:
        raise NoSpansError("is a table of spans without a row")


def _rows(lines: Iterator[str], header: SpanHeader) -> Iterator[Row]:
    width = max(place for place, name in enumerate(header.names) if name) + 1
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
    # A span's tags or logs, in one cell, may be longer than the module allows by default.
    usual_limit = csv.field_size_limit(LONGEST_LINE_MIB << 20)
    try:
        for cells in reader:
            if sum(bool(cell.strip()) for cell in cells) < 2 or [cell.strip() for cell in cells] == header.names:
                continue  # a gap, a closing remark, or the header again
            if len(cells) < width or "".join(cells[len(header.names) :]).strip():
                line = header.line + reader.line_num
                raise InputError(f"line {line} has {len(cells)} cells, but the header has {len(header.names)}")
            yield dict(zip(header.names, cells, strict=False))
    except csv.Error as error:
        raise InputError(f"is not a well-formed CSV table: {error}") from None
    finally:
        csv.field_size_limit(usual_limit)
