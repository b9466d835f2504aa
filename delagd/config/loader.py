"""Loads the configuration file. Every fault becomes one message with file, line and key."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from delagd.config.document import LineError, parse_document, read_bytes
from delagd.config.history import HistorySettings
from delagd.config.settings import Settings
from delagd.config.yaml_values import Shaper, join
from delagd.errors import InputError

_LEADING_KEY = re.compile(r"`?([\w.\[\]]+)`?:? (.*)", re.DOTALL)
_TYPE_NAMES = {"Expected `int`": "expected a whole number", "Expected `float`": "expected a number"}
_TYPE_NAMES |= {"Expected `array`": "expected a list", "Expected `str`": "expected text"}


def load_settings(path: Path, *, need_classes: bool = True, need_source: bool = True) -> Settings:
    """Raises InputError. Relative paths in the file start at its folder.

    A section that the command does not need may be missing; one that is there is checked all the same.
    """
    content = read_bytes(path)
    # Links are not followed: a ConfigMap's file points into a folder that goes with the next update.
    folder = path.absolute().parent
    try:
        return _convert(content, folder, need_classes, need_source)
    except LineError as error:
        raise InputError(f"{path}:{error.line}: {error}") from None


def _convert(content: bytes, folder: Path, need_classes: bool, need_source: bool) -> Settings:
    shaper = Shaper(optional=() if need_source else ("source",))
    values = shaper.shape(parse_document(content), msgspec.inspect.type_info(Settings))
    # Settings always hold a source. This one reaches no server, and such a command never opens it.
    values.setdefault("source", {"type": "files", "paths": ["."]})
    # A default path, too, starts at the file.
    values.setdefault("history", {}).setdefault("path", str(HistorySettings().path))
    try:
        settings = msgspec.convert(values, Settings, dec_hook=partial(_from_text, folder))
    except msgspec.ValidationError as error:
        raise _locate(str(error), shaper) from None
    if need_classes and not settings.classes and not settings.auto_classes:
        problem = "classes: at least one is needed, or `auto_classes: true`; `delagd discover` suggests some"
        raise LineError(shaper.lines.get("classes", 1), problem)
    return settings


def _from_text(folder: Path, wanted: Any, text: Any) -> object:
    if not isinstance(text, str):
        return text  # The shaper has parsed it.
    if wanted is not Path:
        return wanted.parse(text)
    if not text.strip():
        raise ValueError("the path is empty")
    return folder / (Path.home() / text[2:] if text.startswith("~/") else text)


def _locate(message: str, shaper: Shaper) -> LineError:
    """A section's own check knows only the section's path, and names the key as its first word."""
    problem, _, place = message.partition(" - at `$.")
    path = place.removesuffix("`")
    for technical, plain in _TYPE_NAMES.items():
        problem = problem.replace(technical, plain)
    named = _LEADING_KEY.fullmatch(problem)
    if named and join(path, named[1]) in shaper.lines:
        path, problem = join(path, named[1]), named[2]
    shaper.lines.setdefault(path, 1)
    return shaper.fault(path, problem)
