"""Reads traces from files, through the same later stages as from a cluster."""

import glob
import logging
from collections.abc import Generator
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Self

from delagd.config.classes import RequestClass
from delagd.config.source import FilesSettings
from delagd.config.spans import RootSelector, SpanRules
from delagd.errors import InputError, RunError
from delagd.execution.base import Executor
from delagd.formats import Reader, Remarks, list_files, read_files, warnings_of
from delagd.model.table import Reading
from delagd.model.window import Window
from delagd.sources.base import Enough
from delagd.sources.kept import StoreError, open_store
from delagd.sources.progress import Progress
from delagd.traces.batch import SpanBatch
from delagd.traces.build import build_readings

log = logging.getLogger(__name__)

_PROGRESS = "read {:,} bytes of the files"
_MOST_WARNINGS = 6


class _AnyRoot(RootSelector, frozen=True, kw_only=True):
    """Asks for the tags of several classes at once."""

    keys: tuple[str, ...]

    @property
    def tag_keys(self) -> tuple[str, ...]:
        return self.keys


@dataclass(frozen=True)
class FilesSource:
    settings: FilesSettings
    rules: SpanRules
    store: Path | None = None
    """Where decoded spans are kept between runs. Without it, each run reads every file."""
    listing: str | None = None
    """Runs that give the same text here share one look at which files there are."""

    def keeping_spans(self, history: Path, listing: str | None = None) -> Self:
        return replace(self, store=history.with_name(f"{history.name}.spans"), listing=listing)

    def read(
        self, request_class: RequestClass, window: Window, executor: Executor, enough: Enough | None = None
    ) -> Reading:
        """In this process: a trace may be spread over any of the files, and other machines may not have them."""
        if self.store is not None:
            try:
                return self._read_through(self.store, request_class.root, window)
            except StoreError as error:
                log.warning("reading every file, as spans cannot be kept in %s: %s", self.store, error)
        (reading,) = self.readings(request_class.root, window)
        return reading

    def readings(self, root: RootSelector | None, window: Window | None) -> list[Reading]:
        """One for the selector or, without one, for each root RPC."""
        progress = Progress(_PROGRESS)
        return list(read_files(self.paths(), self.rules, root=root, window=window, progress=progress.advance).values())

    def paths(self) -> list[Path]:
        """A pattern that matches nothing is an error, so that a mistyped one does not look like no traffic."""
        found: list[Path] = []
        for entry in self.settings.paths:
            matches = [entry] if entry.exists() else _expand(entry)
            if not matches:
                raise RunError(f"source.paths: no file matches {entry}")
            found += matches
        return list(dict.fromkeys(found))

    def _read_through(self, path: Path, root: RootSelector, window: Window) -> Reading:
        progress = Progress(_PROGRESS)

        def read_file(file: Path, named: bool) -> Generator[SpanBatch, None, Remarks]:
            any_root = _AnyRoot(service=root.service, keys=tuple(store.tag_keys))
            reader = Reader(self.rules, any_root, progress=progress.advance)
            yield from reader.batches({file: named})
            if reader.sheets:
                raise InputError(
                    f"{file}: a CSV table does not say when its requests began, so it cannot be read by window"
                )
            return reader.remarks()

        recipe = repr((version("delagd"), self.rules, self.settings.paths))
        with open_store(path, recipe, root.tag_keys) as store:
            if not store.has_listing(self.listing):
                store.update(list_files(self.paths()), read_file, self.listing)
            batches = store.batches(window, Reader(self.rules, root).no_spans())
            (reading,) = build_readings(batches, self.rules, root=root, window=window).values()
            warnings = warnings_of(store.remarks())
        if (more := len(warnings) - _MOST_WARNINGS) > 0:
            warnings[_MOST_WARNINGS:] = [f"There are {more:,} more warnings about files."]
        return replace(reading, warnings=[*reading.warnings, *warnings])


def _expand(pattern: Path) -> list[Path]:
    # The folders that exist are taken literally, even with brackets in their names.
    folder = next((parent for parent in pattern.parents if parent.exists()), Path())
    names = glob.glob(str(pattern.relative_to(folder)), root_dir=folder, recursive=True)  # noqa: PTH207 - skips dotfiles
    return [folder / name for name in sorted(names)]
