"""Reads traces from files, through the same later stages as from a cluster."""

import glob
from dataclasses import dataclass
from pathlib import Path

from delagd.config.classes import RequestClass
from delagd.config.source import FilesSettings
from delagd.config.spans import RootSelector, SpanRules
from delagd.errors import RunError
from delagd.execution.base import Executor
from delagd.formats.files import read_files
from delagd.model.table import Reading
from delagd.model.window import Window
from delagd.sources.base import Enough
from delagd.sources.progress import Progress


@dataclass(frozen=True)
class FilesSource:
    settings: FilesSettings
    rules: SpanRules

    def read(
        self, request_class: RequestClass, window: Window, executor: Executor, enough: Enough | None = None
    ) -> Reading:
        """In this process: a trace may be spread over any of the files, and other machines may not have them."""
        (reading,) = self.readings(request_class.root, window)
        return reading

    def readings(self, root: RootSelector | None, window: Window | None) -> list[Reading]:
        """One for the selector or, without one, for each root RPC."""
        progress = Progress("read {:,} bytes of the files")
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


def _expand(pattern: Path) -> list[Path]:
    # The folders that exist are taken literally, even with brackets in their names.
    folder = next((parent for parent in pattern.parents if parent.exists()), Path())
    names = glob.glob(str(pattern.relative_to(folder)), root_dir=folder, recursive=True)  # noqa: PTH207 - skips dotfiles
    return [folder / name for name in sorted(names)]
