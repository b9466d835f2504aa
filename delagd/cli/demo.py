"""`delagd demo`: the daemon on simulated traffic."""

from pathlib import Path
from tempfile import TemporaryDirectory

import click

from delagd.config.settings import LoggingSettings
from delagd.config.web import Address, WebSettings
from delagd.daemon.clock import utc_now
from delagd.daemon.logs import configure_logging
from delagd.daemon.signals import interrupt_on_sigterm
from delagd.demo.stage import Stage
from delagd.demo.summary import directions, summary
from delagd.service import Daemon


@click.command("demo")
@click.option(
    "--listen",
    metavar="ADDR",
    default=WebSettings().listen,
    show_default=True,
    help="Where to serve the page; port 0 takes any free one.",
)
@click.option("--once", is_flag=True, help="Print what was found and exit, without serving.")
@click.option("--spans", is_flag=True, help="Print the latest window's spans and exit: a file to try `analyze` on.")
@click.option("--healthy-spans", is_flag=True, help="As --spans, from before the slowdowns: a file for --baseline.")
def command(listen: str, once: bool, spans: bool, healthy_spans: bool = False) -> None:
    """Try delagd on a simulated shop, with a past incident and an open one.

    It needs no other server, and leaves no file behind.
    """
    web = WebSettings(listen=Address.parse(listen))
    configure_logging(LoggingSettings(level="warning"))
    interrupt_on_sigterm()
    with TemporaryDirectory(prefix="delagd-demo-") as folder:
        stage = Stage.at(utc_now(), Path(folder), web)
        if spans or healthy_spans:
            click.echo(b"\n".join(stage.healthy_documents() if healthy_spans else stage.latest_documents()))
            return
        findings = summary(stage.fill_history(utc_now), utc_now())
        if once:
            click.echo(findings)
            return
        with Daemon(stage.settings, source=stage.source) as daemon:
            click.echo(f"{findings}\n\n{directions(daemon.url)}")
            configure_logging(stage.settings.logging)
            daemon.run_until_stopped()
