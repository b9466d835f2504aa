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
from delagd.config.source import ElasticsearchSettings, SourceSettings
from delagd.config.spans import SpanRules
from delagd.errors import InputError, RunError
from delagd.model.text import printable
from delagd.model.window import Window
from delagd.sources.cluster.client import Client
from delagd.sources.cluster.indices import busy_window, span_indices
from delagd.sources.survey import RootRpc, Survey, flow_yaml, survey

_SLO_PERCENTILE = 95
_PERCENTILES = (50, 90, _SLO_PERCENTILE, 99)
_HOUR = timedelta(hours=1)
_LONGEST_NAME = 60


@click.command("discover")
@click.option(
    "-c",
    "--config",
    "config_file",
    metavar="FILE",
    type=click.Path(path_type=Path, readable=False),
    help="A configuration; it needs only `source`.",
)
@click.option("--url", metavar="URL", help="A cluster, instead of --config: find its spans, and print `source` too.")
@click.option("--from", "start", type=TIME, help="Default: an hour before --to. For files, their beginning.")
@click.option("--to", "end", type=TIME, help="Default: now or, if the last hour is empty, the newest span.")
@click.option("--top", type=click.IntRange(1), default=20, show_default=True, help="How many root RPCs to show.")
def command(config_file: Path | None, url: str | None, start: datetime | None, end: datetime | None, top: int) -> None:
    """List the root RPCs seen, and print classes for them.

    The output is YAML, with the list as a comment. With --url it is a whole configuration.
    """
    if url is not None and config_file is None:
        source: SourceSettings = _locate(url)
        rules = SpanRules()
    elif config_file is not None and url is None:
        settings = load_settings(config_file, need_classes=False)
        source, rules = settings.source, settings.spans
    else:
        raise click.UsageError("give either --config or --url")
    window = _window(source, start, end)
    seen = survey(source, rules, window)
    lines = list(_source_section(source)) if url and isinstance(source, ElasticsearchSettings) else []
    if not seen.roots and seen.orphans:
        seen = survey(source, msgspec.structs.replace(rules, orphan_roots=True), window)
        lines.append("# No trace has a root span: the callers export none. These classes need spans.orphan_roots.")
        lines += ["spans: {orphan_roots: true}", ""] if url else []
    when = "in the files" if window is None else f"from {window.start:%FT%TZ} to {window.end:%FT%TZ}"
    if not seen.roots:
        raise RunError(" ".join((f"no request was found {when}.", *seen.warnings)))
    click.echo("\n".join((*lines, *_listing(seen, when, top), *_classes_section(seen.roots[:top]))))


def _locate(url: str) -> ElasticsearchSettings:
    try:
        settings = ElasticsearchSettings(urls=(url,), retries=2)
    except ValueError as error:
        raise InputError(f"--url: {error}") from None
    with Client(settings) as client:
        if (found := next(span_indices(client), None)) is None:
            raise RunError(
                f"no index with spans was found at {settings.public_urls[0]}; "
                "if there is one, name it as source.index in a file and pass that as --config"
            )
    return msgspec.structs.replace(settings, index=found.pattern, format=found.format)


def _window(source: SourceSettings, start: datetime | None, end: datetime | None) -> Window | None:
    now = datetime.now(UTC).replace(microsecond=0)
    if start is None and end is None:
        if not isinstance(source, ElasticsearchSettings):
            return None
        with Client(source) as client:
            return busy_window(client, Window(now - _HOUR, now), now)
    end = end or now
    if start is not None and start >= end:
        raise InputError("--from must be before --to")
    return Window(start or end - _HOUR, end)


def _source_section(source: ElasticsearchSettings) -> Iterator[str]:
    yield from ("source:", "  type: elasticsearch", f"  urls: {flow_yaml(list(source.public_urls))}")
    yield from (f"  format: {source.format}", f"  index: {flow_yaml(source.index)}")
    if (address := urlsplit(source.urls[0])).password:
        auth = {"username": unquote(address.username or ""), "password_env": "DELAGD_PASSWORD"}
        yield f"  auth: {flow_yaml(auth)}  # put the password in that environment variable"
    yield ""


def _listing(seen: Survey, when: str, top: int) -> Iterator[str]:
    yield f"# Root RPCs {when}{', estimated from a sample' if seen.sampled else ''}. Times are in ms."
    yield "#  requests" + "".join(f"{f'p{rank}':>10}" for rank in _PERCENTILES) + "  root"
    for root in seen.roots[:top]:
        times = "".join(f" {root.percentile(rank):>9,.1f}" for rank in _PERCENTILES)
        yield f"# {root.requests:>9,}{times}  {printable(root.name)}"
    if rest := seen.roots[top:]:
        requests = sum(root.requests for root in rest)
        yield f"# {requests:>9,} in {len(rest):,} more: --top shows them, and spans.rewrite joins names that hold ids."
    if seen.orphans:
        commonest = printable(seen.orphans[0].name)
        yield f"# Left out: spans whose parent was never stored, mostly {commonest}. See spans.orphan_roots."
    yield from (f"# {printable(warning)}" for warning in seen.warnings)


def _classes_section(roots: Sequence[RootRpc]) -> Iterator[str]:
    yield from (f"# Each SLO is the p{_SLO_PERCENTILE}, rounded up. Put in your own.", "classes:")
    taken: set[str] = set()
    for root in roots:
        stem = "-".join(re.findall(r"[a-z0-9]+", root.name.lower()))[:_LONGEST_NAME].strip("-") or "requests"
        taken.add(name := next(each for n in count(1) if (each := stem if n == 1 else f"{stem}-{n}") not in taken))
        yield f"  - name: {flow_yaml(name)}"
        yield f"    root: {root.as_yaml()}"
        yield f"    slo: {_rounded_up(root.percentile(_SLO_PERCENTILE))}"


def _rounded_up(ms: float) -> str:
    """To two digits."""
    microseconds = max(1, round(ms * 1000))
    step = 10 ** max(0, floor(log10(microseconds)) - 1)
    return f"{ceil(microseconds / step) * step / 1000:.12g}ms"
