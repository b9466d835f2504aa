"""Narrows listed requests by the tags of their other spans, without fetching their traces."""

from contextlib import suppress

import numpy as np

from delagd.model.window import Window
from delagd.sources.cluster.client import RefusedError
from delagd.sources.cluster.layouts import Layout, stretch_of
from delagd.sources.cluster.queries import all_of
from delagd.sources.cluster.search import Searcher
from delagd.sources.sampling import Request
from delagd.traces.roots import trace_key

_MOST_TAGGED = 3
"""Spans for each request. A tag on more, such as a resource's, costs more to list than a sample costs to fetch."""


def with_span_tags(searcher: Searcher, layout: Layout, window: Window, requests: list[Request]) -> list[Request]:
    """Where the cluster cannot tell, a request stays: its whole trace has the last word."""
    for key, value in searcher.root.span_tags.items() if searcher.root else ():
        with suppress(RefusedError):
            # Finding none may only mean that this writer does not index the tag.
            if traces := _tagged_traces(searcher, layout, window, requests, key, value):
                requests = [request for request in requests if trace_key(request.trace_id, searcher.rules) in traces]
    return requests


def _tagged_traces(
    searcher: Searcher, layout: Layout, window: Window, requests: list[Request], key: str, value: str
) -> set[str] | None:
    reach, step = stretch_of(window, searcher.settings.trace_margin), max(1, searcher.page_size // _MOST_TAGGED)
    ids, traces = list(dict.fromkeys(request.trace_id for request in requests)), set[str]()
    for first in range(0, len(ids), step):
        some = searcher.spelt(ids[first : first + step])
        query = all_of(layout.of_traces(some, reach, searcher.rules), layout.tagged(key, value))
        if (spans := searcher.count(query)) > _MOST_TAGGED * step:
            return None
        for batch in searcher.pages(query, expected=spans) if spans else ():
            codes, texts = batch.root_tags[key]
            holders = batch.trace.codes[np.array([text == value for text in texts])[codes]]
            traces.update(trace_key(batch.trace.texts[code], searcher.rules) for code in holders.tolist())
    return traces
