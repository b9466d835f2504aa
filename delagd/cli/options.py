"""Options that several commands share."""

from collections.abc import Callable, Collection
from contextlib import suppress
from datetime import UTC, datetime
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar

import click

from delagd.config.classes import RequestClass
from delagd.config.history import HistorySettings
from delagd.config.loader import load_settings
from delagd.config.settings import Settings
from delagd.config.source import FilesSettings
from delagd.errors import InputError
from delagd.model.duration import Duration

Command = TypeVar("Command", bound=Callable[..., Any])

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MOST_NAMED = 10

config_option = click.option(
    "-c",
    "--config",
    "config_file",
    required=True,
    metavar="FILE",
    type=click.Path(path_type=Path, readable=False),
    help="The YAML configuration.",
)


def history_options(command: Command) -> Command:
    """For a command that needs only the history, which a daemon without a file has too."""
    path = click.Path(path_type=Path, readable=False)
    text = "Instead of --config: the history of `run --url` or `run --otlp`; delagd.db by default."
    command = click.option("--history", "history_file", metavar="FILE", type=path, help=text)(command)
    return click.option("-c", "--config", "config_file", metavar="FILE", type=path, help="The YAML configuration.")(
        command
    )


def history_settings(config_file: Path | None, history_file: Path | None, *, need_classes: bool = True) -> Settings:
    if config_file and history_file:
        raise click.UsageError("give --config or --history, not both")
    if config_file:
        return load_settings(config_file, need_classes=need_classes, need_source=False)
    history = HistorySettings(path=history_file) if history_file else HistorySettings()
    if not history_file and not history.path.exists():
        raise click.UsageError(f"give --config or --history; there is no {history.path} here")
    # Settings always hold a source. Such a command never opens it.
    return Settings(source=FilesSettings(paths=(Path(),)), auto_classes=True, history=history)


def _parse_time(written: str) -> datetime:
    """RFC 3339, a date, `now`, or a duration that counts back from now. Without an offset it is UTC."""
    text = written.strip()
    try:
        if text == "now":
            moment = datetime.now(UTC)
        elif text[-1:].isalpha() and text[-1] not in "Zz":
            moment = datetime.now(UTC) - Duration.parse(text.removeprefix("now-"))
        else:
            moment = datetime.fromisoformat(text.upper())
            moment = moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        advice = "write 2026-03-01T14:00:00Z, 2026-03-01, now, or 6h for six hours ago"
        raise click.BadParameter(f"{text!r} is not a time; {advice}") from None
    if moment.year < 1970:
        raise click.BadParameter(f"{text!r} is before 1970")
    return moment


TIME = click.types.FuncParamType(_parse_time)
TIME.name = "time"

class_option = click.option(
    "--class", "class_names", multiple=True, metavar="NAME", help="Only this class; may be repeated."
)


def chosen_classes(settings: Settings, names: Collection[str]) -> list[RequestClass]:
    """All that are watched when no name is given. Automatic classes and learned SLOs come from the history."""
    classes = list(settings.classes)
    if (settings.automatic or any(each.slo_percentile for each in classes)) and settings.history.path.exists():
        from delagd.daemon.classes import current_classes
        from delagd.history.database import OutdatedSchemaError, snapshot

        with suppress(OutdatedSchemaError), snapshot(settings.history.path) as connection:
            # One that has retired still has its history.
            classes = current_classes(connection, settings, _EPOCH if names else datetime.now(UTC))
    known = [request_class.name for request_class in classes]
    for name in names:
        if name not in known:
            raise InputError(f"--class: there is no class {name!r}; {_advice(name, known, settings)}")
    return [request_class for request_class in classes if not names or request_class.name in names]


def _advice(name: str, known: list[str], settings: Settings) -> str:
    if not settings.automatic and len(known) <= _MOST_NAMED:
        return f"the configuration has {', '.join(known)}"
    nearest = get_close_matches(name, known, cutoff=0)
    return f"the nearest are {', '.join(nearest)}" if nearest else "automatic classes appear with the first run"
