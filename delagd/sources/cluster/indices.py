"""Finds out which indices of a cluster hold spans, in which format, and from when."""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from difflib import SequenceMatcher
from fnmatch import fnmatchcase
from itertools import islice
from math import isnan
from typing import NamedTuple

import msgspec

from delagd.config.source import DEFAULT_INDEX, ElasticsearchSettings
from delagd.config.spans import SpanRules
from delagd.errors import RunError
from delagd.formats import StoreFormat
from delagd.model.window import Window
from delagd.sources.cluster.availability import newest_readable
from delagd.sources.cluster.client import Client, RefusedError
from delagd.sources.cluster.layouts import EPOCH, LAYOUTS, MILLISECOND
from delagd.sources.cluster.queries import all_of, exists
from delagd.sources.cluster.roots import layout_in_use
from delagd.sources.cluster.search import NoIndexError, Searcher

_DATE_OR_NUMBER = re.compile(r"(?<=[-_.:])\d{4}[-_.\d]*$")
_TELLING_NAME = re.compile(r"span|trace|jaeger|zipkin|apm|otel")
_APM_7 = "apm-*-transaction*,apm-*-span*"
"""That version keeps the two halves of a trace in different indices."""
_USUAL = (*DEFAULT_INDEX.values(), "jaeger-main-jaeger-span-*", _APM_7)
_MOST_PATTERNS = 20
_SUGGESTIONS = 3
_CLOCK_SKEW = timedelta(hours=1)


class SpanIndex(NamedTuple):
    pattern: str
    format: StoreFormat


class _Named(msgspec.Struct):
    name: str


class _Resolved(msgspec.Struct):
    indices: list[_Named] = []
    data_streams: list[_Named] = []


def busy_window(client: Client, window: Window, now: datetime) -> Window:
    """The window if spans start in it, or else one as long that ends with the newest span.

    Without any span it raises RunError, which names the indices that hold some.
    """
    settings = client.settings
    try:
        searcher = Searcher(client, SpanRules(), indices=newest_readable(client, settings))
        if layout_in_use(searcher, window):
            return window
        if newest := _newest_span(searcher, now + _CLOCK_SKEW):
            return Window(newest - (window.end - window.start), newest)
        problem = f"source.index {settings.index_pattern!r} holds no {settings.format} span up to now"
    except NoIndexError as error:
        problem = str(error)
    others = (each for each in span_indices(client) if each != (settings.index_pattern, settings.format))
    try:
        found = [f"`index: {each.pattern}` with `format: {each.format}`" for each in islice(others, _SUGGESTIONS)]
    except RefusedError:
        raise RunError(problem) from None
    advice = f"; try {' or '.join(found)}" if found else ", and no other index with spans was found"
    raise RunError(problem + advice)


def _newest_span(searcher: Searcher, limit: datetime) -> datetime | None:
    """The first whole second after its start. The limit keeps out spans from a broken clock."""
    for layout in LAYOUTS[searcher.settings.format]:
        past = all_of(exists(layout.trace_id), layout.starting(0, (limit - EPOCH) // MILLISECOND))
        for start_us in searcher.last_by(layout.time, past).start.tolist():
            if not isnan(start_us):
                return EPOCH + timedelta(seconds=start_us // 1e6 + 1)
    return None


def span_indices(client: Client) -> Iterator[SpanIndex]:
    """Those nearest to the configured pattern first, and archives last, as they hold few traces and old ones."""
    wanted = client.settings.index_pattern

    def rank(pattern: str) -> tuple[bool, bool, float, str]:
        likeness = SequenceMatcher(None, wanted, pattern).ratio()
        return "archive" in pattern, not _TELLING_NAME.search(pattern), -likeness, pattern

    patterns, refusals = sorted(_patterns(client), key=rank)[:_MOST_PATTERNS], []
    for pattern in patterns:
        try:
            if found := _format_of(client, msgspec.structs.replace(client.settings, index=pattern)):
                yield SpanIndex(pattern, found)
        except RefusedError as error:
            refusals.append(error)
    # An account may be kept from some indices. Kept from all, it has learnt nothing about them.
    if len(refusals) == len(patterns):
        raise refusals[0]


def _patterns(client: Client) -> set[str]:
    """Listing names takes a privilege that reading does not, and a server from 2020 on. The usual names are left."""
    try:
        resolved = msgspec.json.decode(client.retrying(lambda: client.send("GET", "/_resolve/index/*")), type=_Resolved)
    except (RefusedError, msgspec.DecodeError) as error:
        if isinstance(error, RefusedError) and error.status == 401:  # more tries could lock the account
            raise
        resolved = _Resolved()
    names = [each.name for each in resolved.indices + resolved.data_streams if not each.name.startswith(".")]
    return set(map(_pattern_of, names)) or set(_USUAL)


def _pattern_of(name: str) -> str:
    """Also covers the indices that will follow it, and the data streams that other services write to."""
    shared = (DEFAULT_INDEX["otel"], DEFAULT_INDEX["apm"], DEFAULT_INDEX["ss4o"], _APM_7)
    covering = (pattern for pattern in shared if any(fnmatchcase(name, part) for part in pattern.split(",")))
    return next(covering, _DATE_OR_NUMBER.sub("*", name))


def _format_of(client: Client, settings: ElasticsearchSettings) -> StoreFormat | None:
    try:
        searcher = Searcher(client, SpanRules(), settings=settings, indices=newest_readable(client, settings))
        # In `otel` mode each attribute is a top-level field too, and may bear the name of another format's field.
        for name in sorted(LAYOUTS, key=lambda each: each != "otel"):
            if searcher.finds_any(LAYOUTS[name][0].spanlike()):
                return name
    except NoIndexError:
        pass
    return None
