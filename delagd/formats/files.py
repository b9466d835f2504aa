"""Reads files, folders and standard input. The content tells the format."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

from delagd.config.spans import RootSelector, SpanRules
from delagd.errors import InputError
from delagd.formats.decoders.tags import Wanted
from delagd.formats.recognition import Collector
from delagd.formats.streams import STDIN, read_text
from delagd.formats.tables.csv_header import NotATableError
from delagd.formats.tables.csv_reading import Sheet, read_sheet
from delagd.formats.tables.csv_tables import readings_of
from delagd.model.table import Reading
from delagd.model.window import Window
from delagd.traces.batch import SpanBatch
from delagd.traces.build import build_readings
from delagd.traces.sparse_columns import without_rpcs

_SUFFIXES = {".json", ".jsonl", ".ndjson", ".csv", ".tsv", ".gz"}
_NO_SPANS = "holds JSON, but no spans of Jaeger, Zipkin, OpenTelemetry or Elastic APM"
_PARTIAL = "A saved answer reports a time-out, failed shards or errors, so spans may be missing."
_NAMED_FILES = 3


def read_files(
    paths: Iterable[Path],
    rules: SpanRules,
    *,
    root: RootSelector | None = None,
    window: Window | None = None,
    ignore_columns: Collection[str] = (),
    progress: Callable[[int], object] | None = None,
) -> dict[str, Reading]:
    """As `build_readings`, of all files together. `progress` is told of each number of bytes read."""
    ignored = {name.strip().lower() for name in ignore_columns}
    reader = _Reader(rules, root, ignored, progress or int)
    files = list_files(paths)
    readings = build_readings(reader.batches(files), rules, root=root, window=window)
    if reader.sheets:
        if reader.collector.understood:
            raise InputError("traces and CSV tables cannot be read together; name files of one kind")
        if window is not None:
            raise InputError("a CSV table does not say when its requests began, so it cannot be read by window")
        readings = readings_of(reader.sheets, root, rules.limits.roots)
        columns = {name for sheet in reader.sheets for name in sheet.names}
    else:
        if reader.skipped and not reader.collector.understood and window is None:
            raise InputError(reader.skipped[0])
        columns = {rpc for reading in readings.values() for rpc in reading.table.time}
        unwanted = {rpc for rpc in columns if rpc.lower() in ignored}
        readings = {name: replace(each, table=without_rpcs(each.table, unwanted)) for name, each in readings.items()}
    if unknown := sorted(ignored - {name.lower() for name in columns}):
        reader.notes.append(f"There is no column {unknown[0]!r} to ignore.")
    name, first = next(iter(readings.items()))
    return readings | {name: replace(first, warnings=[*first.warnings, *reader.warnings()])}


def list_files(paths: Iterable[Path]) -> dict[Path, bool]:
    """Each file once, and whether it was named itself rather than found in a folder."""
    files: dict[Path, bool] = {}
    for path in paths:
        if path == STDIN or not os.path.isdir(path):  # noqa: PTH112 - never raises; opening the file will say why
            files[path] = True
        elif found := sorted(_walk(path)):
            files |= {file: False for file in found if file not in files}
        else:
            raise InputError(f"{path}: the folder holds no file that ends in {', '.join(sorted(_SUFFIXES))}")
    return files


def _walk(folder: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: cannot be read: {error.strerror}")

    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if not name.startswith(".")]
        for path in (Path(parent, name) for name in names if not name.startswith(".")):
            if _SUFFIXES.intersection(suffix.lower() for suffix in path.suffixes) and path.is_file():
                yield path


class _Reader:
    def __init__(
        self, rules: SpanRules, root: RootSelector | None, ignored: Collection[str], progress: Callable[[int], object]
    ) -> None:
        self.collector = Collector(Wanted(rules, root))
        self.sheets: list[Sheet] = []
        self.skipped: list[str] = []
        """Why each file that held nothing was passed over."""
        self.notes: list[str] = []
        self._largest_gib = rules.limits.unpacked_gib
        self._ignored = ignored
        self._progress = progress

    def batches(self, files: dict[Path, bool]) -> Iterator[SpanBatch]:
        """Keeps CSV tables aside. A folder may hold other files too, but a file that was named must be understood."""
        for path, named in files.items():
            name = "standard input" if path == STDIN else path
            try:
                yield from self._read(read_text(path, self._largest_gib, self._progress))
            except _EmptyError:
                self.skipped.append(f"{name}: is empty")
            except InputError as error:
                if named or not isinstance(error, NotATableError | _NoSpansError):
                    raise InputError(f"{name}: {error}") from None
                self.skipped.append(f"{name}: {error}")
        yield from self.collector.flush()
        yield self.collector.account()

    def warnings(self) -> Sequence[str]:
        more = len(self.skipped) - _NAMED_FILES
        passed = [f"Passed over {reason}." for reason in self.skipped[:_NAMED_FILES]]
        passed += [f"Passed over {more:,} more files."] * (more > 0)
        return passed + [_PARTIAL] * (self.collector.partial_answers > 0) + list(dict.fromkeys(self.notes))

    def _read(self, blocks: Iterator[bytes]) -> Iterator[SpanBatch]:
        first = next((block for block in blocks if block.strip()), None)
        if first is None:
            raise _EmptyError
        if not _is_json(first.lstrip()):
            self.sheets.append(read_sheet(chain([first], blocks), self._ignored))
            self.notes += self.sheets[-1].notes
            return
        understood, strangers = self.collector.understood, self.collector.strangers
        yield from self.collector.read(chain([first], blocks))
        if self.collector.understood == understood:
            self.collector.strangers = strangers
            raise _NoSpansError(_NO_SPANS)


class _EmptyError(Exception):
    pass


class _NoSpansError(InputError):
    pass


def _is_json(start: bytes) -> bool:
    """A table's title may start with a bracket too."""
    return start[:1] == b"{" or (start[:1] == b"[" and start[1:1024].lstrip()[:1] in b'[{]"')
