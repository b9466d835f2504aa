"""Finds the header of a CSV table, and what each column is."""

import csv
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice

from delagd.errors import InputError
from delagd.formats.streams import NoSpansError
from delagd.formats.tables.cells import original

DELIMITERS = ",;\t|"
LINES_SEARCHED = 50
_MOST_COLUMNS = 250_000
_SPECIAL = {
    "latency": re.compile(r"latency(?:[ _]?(?:ms|\(ms\)|\[ms\]))?", re.IGNORECASE),
    "trace_id": re.compile(r"trace[ _]?id", re.IGNORECASE),
    "root": re.compile(r"root", re.IGNORECASE),
}


class NotATableError(NoSpansError):
    """The text has no header with a column of latencies."""


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    names: list[str]
    numeric: list[int]
    """The latency's column, then those of the RPCs."""
    trace_id: int | None
    root: int | None


def find_header(lines: Iterator[str], ignored: Collection[str]) -> Header:
    """Consumes a title, a `sep=;` line and whatever else stands above it. `ignored` is in lower case."""
    alone: Header | None = None
    start = ""
    for number, line in enumerate(islice(lines, LINES_SEARCHED), 1):
        start = start or line.strip()[:40]
        if alone and line.lstrip(' "')[:1].isdigit():
            raise InputError(f"line {alone.line} names only the latency; a table needs a column for each RPC too")
        if "latency" not in line.lower():
            continue
        for delimiter in sorted(DELIMITERS, key=line.count, reverse=True):
            names = [original(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
            if names_latency(names):
                header = _classify(number, delimiter, names, ignored)
                if sum(map(bool, names)) > 1:
                    return header
                alone = header
    raise NotATableError(
        "is neither JSON nor a CSV table of spans, or of requests with a column named Latency (in milliseconds): "
        f"it starts with {start!r}"
    )


def names_latency(names: list[str]) -> bool:
    return any(map(_SPECIAL["latency"].fullmatch, names))


def _classify(line: int, delimiter: str, names: list[str], ignored: Collection[str]) -> Header:
    if len(names) > _MOST_COLUMNS:
        raise InputError(f"has more than {_MOST_COLUMNS:,} columns")
    places: dict[str, int] = {}
    for place, name in enumerate(names):
        meaning = next((special for special, spelling in _SPECIAL.items() if spelling.fullmatch(name)), name)
        # A column without a name holds the row numbers that pandas and R write, or nothing.
        if not name or (name.lower() in ignored and meaning != "latency"):
            continue
        if meaning in places:
            raise InputError(f"line {line} names the column {name!r} twice")
        places[meaning] = place
    latency, trace_id, root = places.pop("latency"), places.pop("trace_id", None), places.pop("root", None)
    return Header(line, delimiter, names, [latency, *places.values()], trace_id, root)
