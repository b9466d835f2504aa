"""Reads the rows of a CSV table: clean stretches at NumPy's speed, all others cell by cell."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from tempfile import SpooledTemporaryFile
from typing import IO

import numpy as np

from delagd.errors import InputError
from delagd.formats.streams import text_lines
from delagd.formats.streams.blocks import count_lines
from delagd.formats.tables.cells import ENDLESS_MS, Number, milliseconds, original, other_mark
from delagd.formats.tables.csv_header import Header, find_header
from delagd.model.table import Floats, Mask
from delagd.traces.batch import number
from delagd.traces.spool import temporary_file_errors

MOST_CELLS = 100_000_000

_STRETCH_CELLS = 200_000
_MEMORY_BYTES, _BLOCK_BYTES = 64 << 20, 1 << 20
_NUMERIC = re.compile(r"\W*\d")
_SUMMARIES = frozenset(("total", "totals", "grand total", "subtotal", "sum", "average", "mean", "median"))


@dataclass(frozen=True)
class Sheet:
    names: list[str]
    """Every column's, also of those that were ignored."""
    latency: Floats
    times: dict[str, Floats]
    trace_ids: list[str] | None
    roots: list[str] | None
    notes: list[str]
    """Sentences on what was left out."""


def read_sheet(blocks: Iterable[bytes], ignored: Collection[str]) -> Sheet:
    """`ignored` is in lower case."""
    try:
        with SpooledTemporaryFile(_MEMORY_BYTES) as spool:
            lines = text_lines(text := _Text(blocks))
            header = find_header(lines, ignored)
            stretch_lines = 1 + _STRETCH_CELLS // len(header.names)
            stretch = list(islice(lines, stretch_lines))
            wordy = _wordy(header, stretch)
            header = replace(header, numeric=[place for place in header.numeric if place not in wordy])
            text.count_rest(spool, header)
            body = _Body(header)
            while stretch:
                body.add(stretch, lines)
                stretch = list(islice(lines, stretch_lines))
    except csv.Error as error:
        raise InputError(f"is not a well-formed CSV table: {error}") from None
    latency, *times = body.columns()
    trace_ids, roots = (None if place is None else body.texts[place] for place in (header.trace_id, header.root))
    rpcs = [header.names[place] for place in header.numeric[1:]]
    notes = [f"Left out the column {header.names[place]!r}, which holds text." for place in sorted(wordy)]
    notes += [f"Left out the row {label!r}, which sums up the others." for label in body.summaries]
    return Sheet(header.names, latency, dict(zip(rpcs, times, strict=True)), trace_ids, roots, notes)


class _Text(Iterator[bytes]):
    """Counts a table's lines before they are parsed: refusing one that is too large would otherwise take a gigabyte."""

    def __init__(self, blocks: Iterable[bytes]) -> None:
        self._blocks, self._lines = iter(blocks), 0

    def __next__(self) -> bytes:
        block = next(self._blocks)
        self._lines += count_lines(block) or block.count(b"\r")
        return block

    def count_rest(self, spool: IO[bytes], header: Header) -> None:
        for block in chain([b""], self):
            if (self._lines - header.line) * len(header.numeric) > MOST_CELLS:
                raise InputError(f"has more than {MOST_CELLS:,} cells")
            with temporary_file_errors():
                spool.write(block)
        spool.seek(0)
        self._blocks = iter(partial(spool.read, _BLOCK_BYTES), b"")


def _wordy(header: Header, lines: list[str]) -> set[int]:
    """The columns that hold words in these lines, and no number, not even one with a unit or a sign."""
    wordy, undecided = set(), set(header.numeric[1:])
    for row in csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True):
        if not undecided:
            break
        for place in [place for place in undecided if place < len(row)]:
            if _NUMERIC.match(row[place]):
                undecided.remove(place)
            elif milliseconds(row[place]) is None and row[place].strip() != header.names[place]:
                wordy.add(place)
    return wordy & undecided


def _is_summary(label: str) -> bool:
    return label.strip(" :").lower() in _SUMMARIES


class _Body:
    def __init__(self, header: Header) -> None:
        self.texts: dict[int, list[str]] = {place: [] for place in (header.trace_id, header.root) if place is not None}
        self.summaries: dict[str, None] = {}
        """The labels of rows such as a spreadsheet's total."""
        self._header = header
        self._line = header.line
        numeric = set(header.numeric)
        self._labelled = 0 not in numeric and header.root != 0
        self._record = np.dtype([("", "f8" if place in numeric else "O") for place in range(len(header.names))])
        self._stretches: list[Floats] = [np.zeros((len(header.numeric), 0))]
        self._doubtful: list[tuple[str, Floats, Mask]] = []
        self._proofs: dict[str, str] = {}
        """By decimal mark, a place that proves it."""
        self._doubts: dict[str, str] = {}

    def add(self, lines: list[str], following: Iterator[str]) -> None:
        """Takes more lines from `following` if a quoted cell goes on."""
        if not self._add_clean(lines):
            self._add_any(lines, following)

    def columns(self) -> list[Floats]:
        if len(self._proofs) > 1:
            raise InputError(f"mixes decimal marks: {self._proofs['.']}, but {self._proofs[',']}")
        usual = "," if self._header.delimiter == ";" else "."
        if not self._proofs and (place := self._doubts.get(other_mark(usual))):
            raise InputError(f"{place}, which may be a fraction or thousands; save numbers without grouping, as 1234.0")
        for mark, values, cells in self._doubtful:
            if mark != next(iter(self._proofs), usual):
                values[cells] = np.rint(values[cells] * 1000)
        return list(np.concatenate(self._stretches, axis=1))

    def _add_clean(self, lines: list[str]) -> bool:
        header, text = self._header, "".join(lines)
        if not text.strip() or text.count('"') % 2 or (header.delimiter == ";" and "." in text):
            return False
        try:
            rows = np.loadtxt(lines, self._record, delimiter=header.delimiter, comments=None, quotechar='"', ndmin=1)
        except ValueError:
            return False
        if self._labelled and any(map(_is_summary, rows["f0"].tolist())):
            return False
        values = np.array([rows[f"f{place}"] for place in header.numeric])
        if (values < 0).any() or (values >= ENDLESS_MS).any():
            return False
        if (values % 1 > 0).any():
            self._proofs.setdefault(".", f"lines {self._line + 1} to {self._line + len(lines)} have points")
        self._stretches.append(values)
        for place, texts in self.texts.items():
            texts += map(original, rows[f"f{place}"].tolist())
        self._line += len(lines)
        return True

    def _add_any(self, lines: list[str], following: Iterator[str]) -> None:
        header = self._header
        rows, row_lines = self._rows(lines, following)
        codes, cells = number([row[place] for place in header.numeric for row in rows])

        def where(code: int) -> str:
            column, row = divmod(int(np.argmax(codes == code)), len(rows))
            return (
                f"line {row_lines[row]} has {cells[code][:60]!r} in the column {header.names[header.numeric[column]]!r}"
            )

        numbers: list[Number] = []
        for code, cell in enumerate(cells):
            if (found := milliseconds(cell)) is None:
                advice = "" if code in codes[: len(rows)] else "; if that is no RPC, leave it out with --ignore-column"
                raise InputError(f"{where(code)}, which is not a time in milliseconds{advice}")
            numbers.append(found)
            for mark, places in ((found.decimal_mark, self._proofs), (found.doubtful_mark, self._doubts)):
                if mark and mark not in places:
                    places[mark] = where(code)
        grid = codes.reshape(len(header.numeric), len(rows))
        self._stretches.append(values := np.array([found.value for found in numbers])[grid])
        for mark in self._doubts:
            self._doubtful.append((mark, values, np.array([n.doubtful_mark == mark for n in numbers], bool)[grid]))
        for place, texts in self.texts.items():
            texts += (original(row[place]) for row in rows)

    def _rows(self, lines: list[str], following: Iterator[str]) -> tuple[list[list[str]], list[int]]:
        header, rows, row_lines = self._header, [], []
        width = max(place for place, name in enumerate(header.names) if name) + 1
        reader = csv.reader(chain(lines, following), delimiter=header.delimiter, skipinitialspace=True)
        for row in reader:
            latency = "".join(row[header.numeric[0] :][:1]).strip()
            repeats_header = latency == header.names[header.numeric[0]]
            if self._labelled and row and _is_summary(row[0]):
                self.summaries[row[0].strip()] = None
            elif not repeats_header and (latency or "".join(row).strip()):
                if len(row) < width or "".join(row[len(header.names) :]).strip():
                    line = self._line + reader.line_num
                    raise InputError(f"line {line} has {len(row)} cells, but the header has {len(header.names)}")
                rows.append(row)
                row_lines.append(self._line + reader.line_num)
            if reader.line_num >= len(lines):
                break
        self._line += reader.line_num
        return rows, row_lines
