"""Tells from some whole traces where a root is not the request that a team has an SLO for, and what is."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from delagd.config.spans import RootSelector, SpanRules
from delagd.sources.endpoints import Operation
from delagd.traces.batch import SpanBatch, SpanKind
from delagd.traces.naming import CALLING_KINDS, UNKNOWN, Namer
from delagd.traces.roots import trace_key

_METHOD = r"(?:HTTP )?(?:GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH)"
_CATCH_ALL = re.compile(rf"{_METHOD}|HTTP|/|.*\*.*|.*\b(?:ingress|egress)\b.*|[\w.-]+:\d+", re.IGNORECASE)
_ENDPOINT = re.compile(rf"{_METHOD} /[^*]*", re.IGNORECASE)
_MOST = 0.5
_NEARLY_ALL = 0.9
_NOTABLE = 0.01
"""Fewer requests than this share cannot move a percentile that an SLO is about."""


@dataclass(eq=False)
class _Span:
    name: Operation
    route: str
    kind: int
    start: float
    duration: float
    parent_id: int
    children: list["_Span"] = field(default_factory=list)

    @property
    def is_vague(self) -> bool:
        """Whether one name stands for any endpoint."""
        return bool(_CATCH_ALL.fullmatch(self.name[1])) and (not self.route or "*" in self.route or self.route == "/")


class Fronts(NamedTuple):
    selectors: list[RootSelector]
    """With `anywhere`. Each may cover several operations."""
    fronts: dict[Operation, str]
    """What only stands in front of the requests, and how that shows."""


def names_an_endpoint(operation: str) -> bool:
    return _ENDPOINT.fullmatch(operation) is not None


def find_fronts(batches: Iterable[SpanBatch], rules: SpanRules) -> Fronts:
    roots: defaultdict[Operation, list[_Span]] = defaultdict(list)
    orphans: list[_Span] = []
    for tops in _trees(batches, rules):
        if rooted := [top for top in tops if not top.parent_id]:
            root = min(rooted, key=lambda top: top.start)
            # A later request that reuses the id may have no parent at all.
            root.children += [top for top in rooted if top is not root]
            roots[root.name].append(root)
        elif not rules.orphan_roots:
            orphans += tops
    found: list[_Span] = []
    fronts: dict[Operation, str] = {}
    for name, spans in roots.items():
        if behind := _started_by(spans):
            fronts[name] = "it ends before the requests that it starts"
        elif behind := _passed_on_by(spans):
            fronts[name] = "it only passes requests on"
        found += behind + _leaked_into(spans)
    lost = Counter(span.name for span in orphans)
    found += [span for span in orphans if span.name in roots and lost[span.name] >= _NOTABLE * len(roots[span.name])]
    found += [span for top in orphans for span in _leaked_into([top])]
    # Selecting a whole service finds its rare endpoints too, but needs the spans' kinds.
    wanted = {(span.name[0], None if span.kind == SpanKind.SERVER else span.name[1]) for span in found}
    selectors = [RootSelector(service=service, operation=operation, anywhere=True) for service, operation in wanted]
    return Fronts(sorted(selectors, key=repr), fronts)


def _started_by(roots: Sequence[_Span]) -> list[_Span]:
    """A click is shorter than the requests that it causes. Durations show that whatever the browser's clock says."""
    calls = [
        (root, hops)
        for root in roots
        if root.kind not in (SpanKind.SERVER, SpanKind.CONSUMER) and (hops := _hops(root))
    ]
    outlasted = sum(max(hop.duration for hop in hops) > root.duration for root, hops in calls)
    is_usual = outlasted > max(_MOST * len(calls), _NOTABLE * len(roots), min(1, len(roots) - 1))
    return [_past_proxies(hop) for _, hops in calls for hop in hops] if is_usual else []


def _passed_on_by(roots: Sequence[_Span]) -> list[_Span]:
    """A gateway spends its time in one call, and either its name says nothing or that call goes to many endpoints."""
    vague = sum(root.is_vague for root in roots) > _MOST * len(roots)
    if not vague and (names_an_endpoint(roots[0].name[1]) or any(root.route for root in roots)):
        return []
    calls = [hops for root in roots if (hops := _hops(root))]
    longest = [max(hops, key=lambda hop: hop.duration) for hops in calls]
    if sum(hop.duration for hop in longest) <= _MOST * sum(root.duration for root in roots):
        return []
    behind = [span for span in map(_past_proxies, longest) if not span.is_vague]
    single = sum(len({hop.name for hop in hops}) == 1 for hops in calls)
    dispatches = single >= _NEARLY_ALL * len(roots) and len({(span.name, span.route) for span in behind}) > 1
    return behind if vague or dispatches else []


def _leaked_into(roots: Sequence[_Span]) -> list[_Span]:
    """Requests that came to the root's own service after it had ended, and not through a call of its own."""
    leaked = []
    for root in roots:
        waiting = list(root.children)
        while waiting:
            span = waiting.pop()
            if span.name[0] == root.name[0] and span.kind not in CALLING_KINDS:
                waiting += span.children
                if (
                    span.kind == SpanKind.SERVER or span.name == root.name
                ) and span.start >= root.start + root.duration:
                    leaked.append(span)
    return leaked if len(leaked) >= _NOTABLE * len(roots) else []


def _hops(origin: _Span) -> list[_Span]:
    """The first spans beneath it in which a service takes a request."""
    hops, waiting = [], list(origin.children)
    while waiting:
        span = waiting.pop()
        if span.kind == SpanKind.SERVER or (span.kind == SpanKind.UNKNOWN and span.name[0] != origin.name[0]):
            hops.append(span)
        elif span.kind not in (SpanKind.PRODUCER, SpanKind.CONSUMER):
            waiting += span.children
    return hops


def _past_proxies(span: _Span) -> _Span:
    while span.is_vague and (hops := _hops(span)):
        hop = max(hops, key=lambda each: each.duration)
        if hop.duration <= _MOST * span.duration:
            break
        span = hop
    return span


def _trees(batches: Iterable[SpanBatch], rules: SpanRules) -> Iterator[list[_Span]]:
    """For each trace, the spans that hang from no other. Those in a cycle are out of their reach."""
    traces: defaultdict[str, dict[tuple[int, bool], _Span]] = defaultdict(dict)
    namer = Namer(rules)
    for batch in batches:
        texts = (
            np.array(each.texts, object)[each.codes]
            for each in (batch.trace, batch.service, batch.operation, batch.route)
        )
        numbers = (batch.span_id, batch.kind, batch.start, np.nan_to_num(batch.duration), batch.parent_id)
        for trace, service, operation, route, span_id, kind, *more in zip(
            *(column.tolist() for column in (*texts, *numbers)), strict=True
        ):
            name = service or UNKNOWN, namer.rewrite(operation, service, route) or UNKNOWN
            traces[trace_key(trace, rules)][span_id, kind == SpanKind.SERVER] = _Span(name, route, kind, *more)
    for spans in traces.values():
        tops: list[_Span] = []
        for (span_id, serves), span in spans.items():
            # In Zipkin a server's span can bear the id of its client's.
            client = spans.get((span_id, False)) if serves else None
            parent = client or spans.get((span.parent_id, True)) or spans.get((span.parent_id, False))
            (parent.children if parent else tops).append(span)
        yield tops
