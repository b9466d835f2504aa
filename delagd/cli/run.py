"""`delagd run`: the daemon."""

import logging
from pathlib import Path

import click

from delagd.cli.options import config_option
from delagd.config.loader import load_settings
from delagd.config.settings import Settings
from delagd.config.timetable import Timetable
from delagd.daemon.batch import run_windows
from delagd.daemon.clock import utc_now
from delagd.daemon.locking import sole_daemon
from delagd.daemon.logs import configure_logging, rfc3339
from delagd.daemon.signals import interrupt_on_sigterm
from delagd.errors import RunError
from delagd.service import Daemon

log = logging.getLogger(__name__)


@click.command("run")
@config_option
@click.option("--once", is_flag=True, help="Run the latest window and exit, with 1 if a class failed.")
def command(config_file: Path, once: bool) -> None:
    """Run the daemon: analyse each window, and serve the results."""
    settings = load_settings(config_file)
    configure_logging(settings.logging)
    if once:
        _run_once(settings)
    else:
        with Daemon(settings, config_file=config_file) as daemon:
            daemon.run_until_stopped()


def _run_once(settings: Settings) -> None:
    interrupt_on_sigterm()
    window = Timetable(settings.schedule).latest(utc_now())
    with sole_daemon(settings.history.path):
        outcomes = run_windows(settings, settings.classes, [window], expire=True)
    if outcomes["skipped"]:
        message = "the window was already stored for %d of %d classes"
        log.info(message, outcomes["skipped"], outcomes.total(), extra={"window_end": rfc3339(window.end)})
    if outcomes["failed"]:
        log.error("%d of %d classes failed", outcomes["failed"], outcomes.total())
        raise click.exceptions.Exit(RunError.exit_code)
