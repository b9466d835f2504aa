"""`delagd backup`: copies the history file."""

from pathlib import Path

import click

from delagd.cli.options import history_options, history_settings
from delagd.errors import InputError, RunError
from delagd.history.database import back_up


@click.command("backup")
@history_options
@click.argument("destination", type=click.Path(dir_okay=False, path_type=Path))
def command(config_file: Path | None, history_file: Path | None, destination: Path) -> None:
    """Copy the history to a new file, also while the daemon runs."""
    path = history_settings(config_file, history_file, need_classes=False).history.path
    if destination.exists():
        raise InputError(f"{destination} already exists; a backup replaces nothing")
    if not destination.parent.is_dir():
        raise InputError(f"there is no folder {destination.parent}")
    if not path.exists():
        raise RunError(f"there is no history at {path} yet")
    back_up(path, destination)
    click.echo(f"copied {path} to {destination}")
