"""`delagd accept`: declares what has changed to be usual."""

from pathlib import Path

import click

from delagd.cli.options import chosen_classes, class_option, history_options, history_settings
from delagd.errors import RunError
from delagd.history.baselines import accept
from delagd.history.chronicle import call_off
from delagd.history.database import History, snapshot
from delagd.history.incidents import open_incidents
from delagd.history.rows import class_id
from delagd.model.text import printable


@click.command("accept")
@history_options
@class_option
def command(config_file: Path | None, history_file: Path | None, class_names: tuple[str, ...]) -> None:
    """Accept the present changes as usual, also while the daemon runs.

    Each class's baseline starts afresh from its newest window, and its incidents end.
    """
    settings = history_settings(config_file, history_file)
    classes, path = chosen_classes(settings, class_names), settings.history.path
    if not path.exists():
        raise RunError(f"there is no history at {path} yet")
    # An older file is refused, not migrated: an older daemon may still be using it.
    with snapshot(path), History(path) as history, history.writing() as connection:
        owners = {each.name: class_id(connection, each) for each in classes}
        accepted = {name: None if owner is None else accept(connection, owner) for name, owner in owners.items()}
        # Without --class, also those of classes that are gone.
        spared = [owner for owner in owners.values() if owner is not None] if class_names else None
        struck = [each for each in open_incidents(connection) if spared is None or owners.keys() & set(each.classes)]
        incidents = [call_off(connection, each, spared, accepted=True) for each in struck]
    for name, changes in accepted.items():
        if changes is None:
            click.echo(printable(f"{name}: nothing accepted, as its newest window is empty or missing"))
        elif not changes:
            click.echo(printable(f"{name}: no change to accept"))
        for change in changes or ():
            click.echo(printable(f"{name}: accepted as usual: {change.summary}"))
    for incident in incidents:
        outcome = "has ended" if incident.end else "goes on in other classes"
        click.echo(printable(f"incident {incident.id} {outcome}: {incident.summary}"))
