"""Files as a store. A trace may be spread over any of them."""

import glob
import logging
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.metadata import version
from pathlib import Path

from delagd.config.source import FilesSettings
from delagd.errors import InputError, RunError
from delagd.formats import Reader, Remarks, list_files, warnings_of
from delagd.sources.kept import StoreError, open_store
from delagd.sources.progress import Progress
from delagd.sources.requests import Search, with_tag_keys
from delagd.sources.scanning import ScannedStore, in_memory
from delagd.sources.store import Store
from delagd.traces.batch import SpanBatch

log = logging.getLogger(__name__)

_PROGRESS = "read {:,} bytes of the files"
_MOST_WARNINGS = 6


@contextmanager
def open_files(settings: FilesSettings, kept: Path | None, search: Search) -> Iterator[Store]:
    """`kept` is where decoded spans stay between reads. Without it, each read decodes every file."""
    files = list_files(matching_paths(settings))
    with ExitStack() as stack:
        store = None
        if kept is not None:
            try:
                store = stack.enter_context(_kept(settings, kept, files, search))
            except StoreError as error:
                log.warning("reading every file, as spans cannot be kept in %s: %s", kept, error)
        yield store or _decoded(files, search)


def matching_paths(settings: FilesSettings) -> list[Path]:
    """A pattern that matches nothing is an error, so that a mistyped one does not look like no traffic."""
    found: list[Path] = []
    for entry in settings.paths:
        matches = [entry] if entry.exists() else _expand(entry)
        if not matches:
            raise RunError(f"source.paths: no file matches {entry}")
        found += matches
    return list(dict.fromkeys(found))


def _decoded(files: dict[Path, bool], search: Search) -> Store:
    reader = Reader(search.rules, search.decoding, progress=Progress(_PROGRESS).advance)
    return ScannedStore(search, in_memory(_spans(reader, files)), reader.warnings)


@contextmanager
def _kept(settings: FilesSettings, path: Path, files: dict[Path, bool], search: Search) -> Iterator[Store]:
    progress, rules = Progress(_PROGRESS), search.rules

    def read_file(file: Path, named: bool) -> Generator[SpanBatch, None, Remarks]:
        reader = Reader(rules, with_tag_keys(store.tag_keys), progress=progress.advance)
        yield from _spans(reader, {file: named})
        return reader.remarks()

    def warnings() -> list[str]:
        said = warnings_of(store.remarks())
        if (more := len(said) - _MOST_WARNINGS) > 0:
            said[_MOST_WARNINGS:] = [f"There are {more:,} more warnings about files."]
        return said

    with open_store(path, repr((version("delagd"), rules, settings.paths)), search.decoding.tag_keys) as store:
        store.update(files, read_file)
        no_spans = Reader(rules, search.decoding).no_spans()
        yield ScannedStore(search, partial(store.batches, search.window, no_spans), warnings, quick_count=store.count)


def _spans(reader: Reader, files: dict[Path, bool]) -> Iterator[SpanBatch]:
    for file, named in files.items():
        yield from reader.batches({file: named})
        if reader.sheets:
            raise InputError(
                f"{file}: a CSV table does not say when its requests began, so it cannot be read by window"
            )


def _expand(pattern: Path) -> list[Path]:
    # The folders that exist are taken literally, even with brackets in their names.
    folder = next((parent for parent in pattern.parents if parent.exists()), Path())
    names = glob.glob(str(pattern.relative_to(folder)), root_dir=folder, recursive=True)  # noqa: PTH207 - skips dotfiles
    return [folder / name for name in sorted(names)]
