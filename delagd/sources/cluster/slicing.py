"""Shares out the traces to fetch among tasks: the same ones whoever runs them, so that the table is the same too."""

from collections import defaultdict
from collections.abc import Sequence
from math import ceil
from statistics import median_low

from delagd.model.window import Window
from delagd.sources.cluster.fetching import Slice
from delagd.sources.cluster.layouts import Layout, stretch_of
from delagd.sources.cluster.listing import Stretch
from delagd.sources.cluster.search import Searcher
from delagd.sources.sampling import Request

_PAGES_A_SLICE = 20
_TRACES_TO_COMPARE = 400
"""Who waited for whom is judged across the traces of a slice, which takes at least half as many."""
_SIZED_TRACES = 300
_WEIGHED_TRACES = 5
_NEAR_MS = 60_000
"""Takes in ordinary clock skew and background work. Spans beyond it are found too, by one more search."""


def plan_slices(searcher: Searcher, layout: Layout, window: Window, requests: Sequence[Request]) -> list[Slice]:
    settings, rules, root = searcher.settings, searcher.rules, searcher.root
    by_trace: defaultdict[str, list[Request]] = defaultdict(list)
    for request in sorted(requests, key=lambda request: (request.start_us, request.trace_id)):
        by_trace[request.trace_id].append(request)
    if not (ids := list(by_trace)):
        return []
    reach = stretch_of(window, settings.trace_margin)
    some, near = searcher.spelt(ids[:: max(1, len(ids) // _SIZED_TRACES)]), _near(requests, reach)
    # The middle of three estimates, which one huge trace cannot sway.
    thirds = [third for first in range(3) if (third := some[first::3])]
    sizes = (searcher.count(layout.of_traces_during(third, near, rules)) / len(third) for third in thirds)
    spans_per_trace = max(1, median_low(sizes))
    filtered = spans_per_trace * len(ids) <= searcher.page_size or searcher.filter_pays(
        layout.of_traces_during(some[:: max(1, len(some) // _WEIGHED_TRACES)], near, rules)
    )

    def task(trace_ids: list[str]) -> Slice:
        chosen = [request for trace_id in trace_ids for request in by_trace[trace_id]]
        return Slice(
            *(settings, rules, root, window, layout, spans_per_trace, trace_ids),
            near=_near(chosen, reach),
            spellings={each: searcher.spellings[each] for each in trace_ids if each in searcher.spellings},
            indices=searcher.indices,
            filtered=filtered,
            among={request.key(rules) for request in chosen} if root and root.anywhere else None,
        )

    longest = max(_PAGES_A_SLICE * settings.page_size / spans_per_trace, min(_TRACES_TO_COMPARE, settings.page_size))
    length = ceil(len(ids) / ceil(len(ids) / longest))
    return [task(ids[first : first + length]) for first in range(0, len(ids), length)]


def _near(requests: Sequence[Request], reach: Stretch) -> Stretch:
    first = min(request.start_us for request in requests) / 1000
    last = max(request.start_us / 1000 + request.latency_ms for request in requests)
    return max(reach[0], int(first) - _NEAR_MS), min(reach[1], ceil(last) + _NEAR_MS)
