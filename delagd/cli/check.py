"""`delagd check`: validates the configuration."""

from pathlib import Path

import click

from delagd.cli.options import config_option
from delagd.config.loader import load_settings
from delagd.config.timetable import Timetable
from delagd.daemon.logs import configure_logging, rfc3339
from delagd.errors import RunError
from delagd.model.text import printable
from delagd.runtime.clock import utc_now


@click.command("check")
@config_option
@click.option("--connect", is_flag=True, help="Also try the source and each class, on the latest window.")
def command(config_file: Path, connect: bool) -> None:
    """Validate the configuration.

    Without --connect it reads nothing but the file, so it can run where secrets and volumes are absent.
    """
    settings = load_settings(config_file)
    window = Timetable(settings.schedule).latest(utc_now())
    click.echo(printable(f"{config_file} is valid. Classes: {', '.join(each.name for each in settings.classes)}."))
    click.echo(f"The latest window is {rfc3339(window.start)} to {rfc3339(window.end)}.")
    if not connect:
        return
    from delagd.sources.diagnosis import diagnose

    configure_logging(settings.logging)
    findings = diagnose(settings.source, settings.spans, settings.classes, window, settings.schedule)
    for finding in findings:
        click.echo(f"{'ok  ' if finding.ok else 'FAIL'}  {printable(finding.text)}")
    if failed := sum(not finding.ok for finding in findings):
        raise RunError(f"{failed} of {len(findings)} checks failed")
