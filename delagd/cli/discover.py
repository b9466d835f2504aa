"""`delagd discover`: from a source to classes."""

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import count
from math import ceil, floor, log10
from pathlib import Path
from urllib.parse import unquote, urlsplit

import click
import msgspec

from delagd.cli.options import TIME
from delagd.config.loader import load_settings
from delagd.config.schedule import ScheduleSettings
from delagd.config.settings import LoggingSettings, Settings
from delagd.config.source import (
    ElasticsearchSettings,
    FilesSettings,
    ServerSettings,
    SourceSettings,
)
from delagd.daemon.logs import configure_logging
from delagd.errors import InputError, RunError
from delagd.model.text import printable
from delagd.model.window import Window
from delagd.sources.cluster.client import Client
from delagd.sources.cluster.indices import busy_window
from delagd.sources.discovery.diagnosis import DATA_PREPPER_DELAY
from delagd.sources.discovery.survey import ALL_TIME, Survey, as_yaml, flow_yaml, survey
from delagd.sources.discovery.tag_keys import TagKey
from delagd.sources.endpoints import Endpoint
from delagd.sources.opening import source_of
from delagd.sources.recognition import PASSWORD_VARIABLE, recognise

_SLO_PERCENTILE = 95
_PERCENTILES = (50, 90, _SLO_PERCENTILE, 99)
_HOUR = timedelta(hours=1)
_LONGEST_NAME = 60
_MOST_NOTES = 8


@click.command("discover")
@click.option(
    "-c",
    "--config",
    "config_file",
    metavar="FILE",
    type=click.Path(path_type=Path, readable=False),
    help="A configuration; it needs only `source`.",
)
@click.option(
    "--url", metavar="URL", help="A cluster or Jaeger, instead of --config: find its spans, and print `source` too."
)
@click.option("--ca-file", metavar="FILE", type=click.Path(path_type=Path), help="With --url: a private authority.")
@click.option("--from", "start", type=TIME, help="Default: an hour before --to. For files, their beginning.")
@click.option("--to", "end", type=TIME, help="Default: now or, if the last hour is empty, the newest span.")
@click.option("--top", type=click.IntRange(1), default=20, show_default=True, help="How many root RPCs to show.")
def command(
    config_file: Path | None,
    url: str | None,
    ca_file: Path | None,
    start: datetime | None,
    end: datetime | None,
    top: int,
) -> None:
    """List the root RPCs seen, and print classes for them.

    The output is YAML, with the list as a comment. With --url it is a whole configuration; a URL such as
    https://USER@host:9200 takes its password from DELAGD_PASSWORD.
    """
    if ca_file and not (url or "").lower().startswith("https:"):
        raise click.UsageError("--ca-file goes with a --url that starts with https://")
    if url is not None and config_file is None:
        configure_logging(LoggingSettings())
        settings = Settings(source=recognise(url, ca_file))
    elif config_file is not None and url is None:
        settings = load_settings(config_file, need_classes=False)
        configure_logging(settings.logging)
    else:
        raise click.UsageError("give either --config or --url")
    window = _window(settings.source, start, end)
    seen = survey(source_of(settings), window, tags=True)
    lines = []
    if url and isinstance(settings.source, ServerSettings):
        lines += [*_source_section(settings.source), "", _schedule(settings.source), ""]
    elif settings.schedule == ScheduleSettings() and window != ALL_TIME:
        lines.append(f"# For an alert within minutes, add  {_schedule(settings.source)}")
    if not seen.roots and seen.orphans:
        lenient = msgspec.structs.replace(settings.spans, orphan_roots=True)
        seen = survey(source_of(msgspec.structs.replace(settings, spans=lenient)), window, tags=True)
        lines.append("# No trace has a root span: the callers export none. These classes need spans.orphan_roots.")
        lines += ["spans: {orphan_roots: true}", ""] if url else []
    when = "in the files" if window == ALL_TIME else f"from {window.start:%FT%TZ} to {window.end:%FT%TZ}"
    if not seen.roots:
        raise RunError(" ".join((f"no request was found {when}.", *seen.warnings)))
    click.echo("\n".join((*lines, *_listing(seen, when, top), *_notes(seen), *_classes_section(seen.roots[:top]))))


def _window(source: SourceSettings, start: datetime | None, end: datetime | None) -> Window:
    now = datetime.now(UTC).replace(microsecond=0)
    if start is None and end is None:
        if isinstance(source, FilesSettings):
            return ALL_TIME
        if isinstance(source, ElasticsearchSettings):
            with Client(source) as client:
                return busy_window(client, Window(now - _HOUR, now), now)
    end = end or now
    if start is not None and start >= end:
        raise InputError("--from must be before --to")
    return Window(start or end - _HOUR, end)


def _source_section(source: ServerSettings) -> Iterator[str]:
    yield from ("source:", f"  type: {source.__struct_config__.tag}", f"  urls: {flow_yaml(list(source.public_urls))}")
    if isinstance(source, ElasticsearchSettings):
        yield from (f"  format: {source.format}", f"  index: {flow_yaml(source.index)}")
    if name := source.auth.username or unquote(urlsplit(source.urls[0]).username or ""):
        auth = {"username": name, "password_env": PASSWORD_VARIABLE}
        yield f"  auth: {flow_yaml(auth)}  # put the password in that environment variable"
    if source.tls.ca_file:
        yield f"  tls: {flow_yaml({'ca_file': str(source.tls.ca_file)})}"


def _schedule(source: SourceSettings) -> str:
    if isinstance(source, ElasticsearchSettings) and source.format == "data_prepper":
        return f"schedule: {{every: 1m, delay: {DATA_PREPPER_DELAY}}}  # Data Prepper holds spans back"
    return "schedule: {every: 1m, delay: 30s}"


def _listing(seen: Survey, when: str, top: int) -> Iterator[str]:
    yield f"# Root RPCs {when}{', estimated from a sample' if seen.sampled else ''}. Times are in ms."
    yield "#  requests" + "".join(f"{f'p{rank}':>10}" for rank in _PERCENTILES) + "  root"
    for root in seen.roots[:top]:
        times = "".join(f" {root.percentile(rank):>9,.1f}" for rank in _PERCENTILES)
        yield f"# {root.requests:>9,}{times}  {printable(root.name)}"
    if rest := seen.roots[top:]:
        requests = sum(root.requests for root in rest)
        yield f"# {requests:>9,} in {len(rest):,} more: --top shows them, and `auto_classes: true` watches them all."


def _notes(seen: Survey) -> Iterator[str]:
    notes = [f"No class for {root.name} ({root.requests:,} traces): {why}." for root, why in seen.fronts[:_MOST_NOTES]]
    if any(root.root.anywhere for root in seen.roots):
        notes.append("With `anywhere`, each span of the RPC is a request, also where it does not begin its trace.")
    if seen.orphans:
        notes.append(
            f"Left out: {sum(root.requests for root in seen.orphans):,} spans whose parent was never stored, mostly "
            f"{seen.orphans[0].name}. To count them, set spans.orphan_roots."
        )
    notes += [warning for warning in seen.warnings if "Add to spans.rewrite" not in warning][:_MOST_NOTES]
    notes += seen.rewrites
    if seen.tag_keys:
        notes.append("These tags may tell who is hit. Add only those whose values may appear in metrics and alerts:")
        notes += (f"  {each.key}: {_values(each)} in {each.service}" for each in seen.tag_keys)
        notes.append(f"  spans: {flow_yaml({'attributes': [each.key for each in seen.tag_keys]})}")
    return (f"# {printable(note)}" for note in notes)


def _values(tag: TagKey) -> str:
    return "a number" if tag.numeric else f"{tag.values:,} values"


def _classes_section(roots: Sequence[Endpoint]) -> Iterator[str]:
    yield from (f"# Each SLO is the p{_SLO_PERCENTILE}, rounded up. Put in your own.", "classes:")
    taken: set[str] = set()
    for root in roots:
        stem = "-".join(re.findall(r"[a-z0-9]+", root.name.lower()))[:_LONGEST_NAME].strip("-") or "requests"
        taken.add(name := next(each for n in count(1) if (each := stem if n == 1 else f"{stem}-{n}") not in taken))
        yield f"  - name: {flow_yaml(name)}"
        yield f"    root: {as_yaml(root.root)}"
        yield f"    slo: {_rounded_up(root.percentile(_SLO_PERCENTILE))}"


def _rounded_up(ms: float) -> str:
    """To two digits."""
    microseconds = max(1, round(ms * 1000))
    step = 10 ** max(0, floor(log10(microseconds)) - 1)
    return f"{ceil(microseconds / step) * step / 1000:.12g}ms"
