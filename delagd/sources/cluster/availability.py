"""Passes over closed and blocked indices that are too old to hold a window's spans."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import islice
from urllib.parse import quote

import msgspec

from delagd.config.source import ElasticsearchSettings
from delagd.config.spans import RootSelector, SpanRules
from delagd.errors import RunError
from delagd.model.window import Window
from delagd.sources.cluster.client import Client, RefusedError, UnreadableError
from delagd.sources.cluster.layouts import LAYOUTS, stretch_of
from delagd.sources.cluster.queries import all_of, any_of
from delagd.sources.cluster.search import NoIndexError, Searcher

_ROLLED_OVER = re.compile(r"(.*?)(?:-\d{4}[-.]\d\d[-.]\d\d)?-(0\d{5})")
_DATED = re.compile(r".*\D(\d{4})[-_.]?(\d\d)[-_.]?(\d\d)(?:[-_.]?(\d\d))?")
_WRITING_LAG = timedelta(minutes=10)
"""A span in an index shows that the index was being written about this long after the span began."""
_WRONG_CLOCKS = 0.01
"""The share of an index's spans whose times may prove nothing."""
_NEWEST = 10


class _Resolved(msgspec.Struct):
    class Entry(msgspec.Struct):
        name: str
        indices: list[str] | None = None
        backing_indices: list[str] | None = None

    indices: list[Entry] = []
    aliases: list[Entry] = []
    data_streams: list[Entry] = []


def searcher_for(client: Client, window: Window, rules: SpanRules, root: RootSelector | None = None) -> Searcher:
    """Raises RunError if an index that may hold the window's spans is closed or blocked."""
    return Searcher(client, rules, root, indices=_readable_indices(client, window))


def _readable_indices(client: Client, window: Window) -> str | None:
    """None if `source.index` can be searched as it is, or else its indices that may hold the window's spans."""
    try:
        Searcher(client, SpanRules()).try_every_index()
    except UnreadableError as error:
        cause = error
    else:
        return None
    try:
        members = _members(client, client.settings, cause)
    except RunError:
        if _may_hold(cause.index, window, client.settings.trace_margin) or not _answers(client, client.settings):
            raise
        return None  # it is closed and old, and the wildcard passes over it
    try:
        needed = ",".join(_needed(client, members, window))
        if needed:
            Searcher(client, SpanRules(), indices=needed).try_every_index()
    except UnreadableError as error:
        raise RunError(
            f"the index {client.quote(error.index)} is closed or blocked for reading, and may hold spans within "
            "source.trace_margin of the window; open it, or take it out of source.index or the alias"
        ) from None
    return needed or newest_readable(client, client.settings)


def newest_readable(client: Client, settings: ElasticsearchSettings) -> str | None:
    """None if the settings' pattern can be searched as it is, or else the latest of its indices that can."""
    try:
        Searcher(client, SpanRules(), settings=settings).finds_any({"match_none": {}})
    except UnreadableError as error:
        readable = (name for name in reversed(_members(client, settings, error)) if _answers(client, settings, name))
        if found := ",".join(islice(readable, _NEWEST)):
            return found
        raise
    return None


def _answers(client: Client, settings: ElasticsearchSettings, indices: str | None = None) -> bool:
    with suppress(UnreadableError):
        Searcher(client, SpanRules(), settings=settings, indices=indices).finds_any({"match_none": {}})
        return True
    return False


def _members(client: Client, settings: ElasticsearchSettings, cause: UnreadableError) -> list[str]:
    """The indices behind the pattern and its aliases, in order of their names."""
    pattern = quote(settings.index_pattern, safe="*,:")
    try:
        reply = client.retrying(lambda: client.send("GET", f"/_resolve/index/{pattern}?expand_wildcards=open,closed"))
        resolved = msgspec.json.decode(reply, type=_Resolved)
    except (RefusedError, msgspec.DecodeError):
        raise RunError(f"{cause}; to pass over an old index, the account needs indices:admin/resolve/index") from None
    for alias in resolved.aliases:
        _require_unfiltered(client, alias.name, cause)
    entries = resolved.indices + resolved.aliases + resolved.data_streams
    return sorted({name for each in entries for name in each.indices or each.backing_indices or [each.name]})


def _require_unfiltered(client: Client, alias: str, cause: UnreadableError) -> None:
    """An alias's filter does not hold when its indices are searched by their own names."""
    try:
        definition = client.retrying(lambda: client.send("GET", f"/_alias/{quote(alias)}"))
    except RefusedError:
        raise RunError(
            f"{cause}; take it out of the alias, or let the account see whether the alias has a filter "
            "(view_index_metadata, or indices:admin/aliases/get)"
        ) from None
    if b'"filter"' in definition:
        raise RunError(f"{cause}; take it out of the alias, whose filter would not hold for its other indices alone")


def _needed(client: Client, members: list[str], window: Window) -> Iterator[str]:
    series: defaultdict[str, dict[str, str]] = defaultdict(dict)
    for name in members:
        if rolled := _ROLLED_OVER.fullmatch(name):
            series[rolled[1]][rolled[2]] = name
        elif _may_hold(name, window, client.settings.trace_margin):
            yield name
    for numbered in series.values():
        yield from _written_since(client, [numbered[number] for number in sorted(numbered, reverse=True)], window)


def _may_hold(name: str, window: Window, margin: timedelta) -> bool:
    """Jaeger and Zipkin put a span in the index of the day, or the hour, in which it started."""
    if dated := _DATED.fullmatch(name):
        with suppress(ValueError, OverflowError):
            start = datetime(int(dated[1]), int(dated[2]), int(dated[3]), int(dated[4] or 0), tzinfo=UTC)
            return window.start - margin - timedelta(hours=1 if dated[4] else 24) < start < window.end + margin
    return True


def _written_since(client: Client, newest_first: list[str], window: Window) -> Iterator[str]:
    """Once an index was being written before the window began, those before it got none of the window's spans."""
    first, end = stretch_of(window, client.settings.trace_margin)
    before = stretch_of(window, _WRITING_LAG)[0]
    for name in newest_first:
        searcher = Searcher(client, SpanRules(), indices=name)
        with suppress(NoIndexError):
            within, older = (
                searcher.count(any_of(*(each.starting(*stretch) for each in LAYOUTS[client.settings.format])))
                for stretch in ((first, end), (0, before))
            )
            if within:
                yield name
            if older > _WRONG_CLOCKS * searcher.count(all_of()):
                return
