"""`delagd accept`: declares what has changed to be usual."""

from pathlib import Path

import click

from delagd.cli.options import chosen_classes, class_option, config_option
from delagd.config.loader import load_settings
from delagd.errors import RunError
from delagd.history.baselines import accept
from delagd.history.database import History, snapshot
from delagd.model.text import printable


@click.command("accept")
@config_option
@class_option
def command(config_file: Path, class_names: tuple[str, ...]) -> None:
    """Accept the present changes as usual, also while the daemon runs.

    Each class's baseline starts afresh from its newest window, and the alerts on those changes end.
    """
    settings = load_settings(config_file, need_source=False)
    classes, path = chosen_classes(settings, class_names), settings.history.path
    if not path.exists():
        raise RunError(f"there is no history at {path} yet")
    # An older file is refused, not migrated: an older daemon may still be using it.
    with snapshot(path), History(path) as history, history.writing() as connection:
        accepted = {each.name: accept(connection, each) for each in classes}
    for name, changes in accepted.items():
        if changes is None:
            click.echo(
                printable(f"{name}: nothing accepted, as its newest window has too little traffic or is missing")
            )
        elif not changes:
            click.echo(printable(f"{name}: no change to accept"))
        for change in changes or ():
            click.echo(printable(f"{name}: accepted as usual: {change.summary}"))
