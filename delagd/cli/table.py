"""`delagd table`: the request table as CSV."""

import io
import sys
from collections import Counter

import click

from delagd.cli.inputs import Inputs, input_options
from delagd.formats import write_csv
from delagd.model.text import printable
from delagd.traces.reasons import DROPPED, REPAIRED


@click.command("table")
@input_options
def command(inputs: Inputs) -> None:
    """Print the time of each RPC in each request, as CSV.

    The columns are trace_id, root, latency, then one for each RPC, in milliseconds. FILE may also be a folder, or -
    for standard input. What was left out or repaired is told on standard error.
    """
    readings = inputs.read().values()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # whatever the locale, so that the file reads back
    write_csv((reading.table for reading in readings), sys.stdout)
    sys.stdout.flush()
    dropped = sum((Counter(reading.dropped) for reading in readings), Counter[str]())
    repaired = sum((Counter(reading.repaired) for reading in readings), Counter[str]())
    notes = [f"dropped {count:,} {reason} ({DROPPED[reason]})" for reason, count in dropped.items()]
    notes += [f"repaired {count:,} {reason} ({REPAIRED[reason]})" for reason, count in repaired.items()]
    for note in (*notes, *dict.fromkeys(warning for reading in readings for warning in reading.warnings)):
        click.echo(f"delagd: {printable(note)}", err=True)
