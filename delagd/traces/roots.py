"""Which root spans belong to a class, and to a window."""

import re
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from delagd.config.spans import RootSelector, SpanRules
from delagd.model.table import CLIENT_SUFFIX, Floats, Mask
from delagd.model.window import Window
from delagd.traces.batch import ZIPKIN, SpanBatch
from delagd.traces.naming import CALLING_KINDS, UNKNOWN, Namer, rpc_name

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Root(NamedTuple):
    trace_id: str
    service: str
    operation: str
    """After rewriting."""
    rpc: str
    route: str
    start_us: float
    latency_ms: float


def trace_key(trace_id: str, rules: SpanRules) -> str:
    """The same for every spelling of a trace's id."""
    return (trace_id[-16:] if rules.join_short_trace_ids else trace_id).lstrip("0")


def starts_in(window: Window | None, start_us: Floats) -> Mask:
    if window is None:
        return np.ones(len(start_us), dtype=bool)
    first, end = ((moment - _EPOCH) // timedelta(microseconds=1) for moment in (window.start, window.end))
    return (start_us >= first) & (start_us < end)


class Matcher:
    """Applies a selector. Without one, every root matches."""

    def __init__(self, selector: RootSelector | None, rules: SpanRules) -> None:
        self._selector = selector
        self._namer = Namer(rules)
        self._tags = selector.tags if selector else {}
        self.all_tags = (1 << len(self._tags)) - 1

    def tags_held(self, batch: SpanBatch) -> NDArray[np.uint16]:
        """For each span, one bit for each of the selector's tags that it has."""
        held = np.zeros(len(batch), dtype=np.uint16)
        for place, (key, value) in enumerate(self._tags.items()):
            if key not in batch.root_tags:
                raise ValueError(f"the spans were decoded without the root's tag {key!r}")
            codes, texts = batch.root_tags[key]
            held |= np.array([(text == value) << place for text in texts], dtype=np.uint16)[codes]
        return held

    def named(self, service: str, operation: str, calling: bool, lowered: bool) -> bool:
        """`lowered` says that the store may have put the names in lower case."""
        selector, operation = self._selector, operation or UNKNOWN
        if selector is None:
            return True
        if selector.operation is not None:
            # As whole names, since either part may hold a colon.
            wanted = selector.operation.removesuffix(CLIENT_SUFFIX) if calling else selector.operation
            names = {rpc_name(selector.service, name, False) for name in (wanted, self._namer.rewrite(wanted, service))}
            return any(rpc_name(service, operation, False) in _spellings(name, lowered) for name in names)
        if (service or UNKNOWN) not in _spellings(selector.service, lowered):
            return False
        pattern = selector.operation_pattern
        return pattern is None or re.fullmatch(pattern, operation, re.IGNORECASE if lowered else 0) is not None


def _spellings(name: str, lowered: bool) -> tuple[str, ...]:
    return (name, name.lower()) if lowered else (name,)


def list_roots(
    batch: SpanBatch, rules: SpanRules, *, root: RootSelector | None = None, window: Window | None = None
) -> list[Root]:
    """The spans that may be roots of the class, copies included. Only its whole trace can tell of each for sure."""
    namer, matcher = Namer(rules), Matcher(root, rules)

    @cache
    def names(service: int, operation: int, route: int, calling: bool, lowered: bool) -> tuple[str, ...] | None:
        owner, path = batch.service.texts[service], batch.route.texts[route]
        name = namer.rewrite(batch.operation.texts[operation], owner, path)
        if not matcher.named(owner, name, calling, lowered):
            return None
        return owner or UNKNOWN, name or UNKNOWN, rpc_name(owner, name, calling), path

    chosen = starts_in(window, batch.start) & (matcher.tags_held(batch) == matcher.all_tags)
    if not rules.orphan_roots:
        chosen &= (batch.parent_id == 0) | (batch.parent_id == batch.span_id)
    columns = (
        *(batch.trace.codes, batch.start, batch.duration / 1000),
        *(batch.service.codes, batch.operation.codes, batch.route.codes),
        *(np.isin(batch.kind, CALLING_KINDS), batch.flags & ZIPKIN > 0),
    )
    return [
        Root._make((batch.trace.texts[trace], *found, start, latency))
        for trace, start, latency, *codes in zip(*(column[chosen].tolist() for column in columns), strict=True)
        if (found := names(*codes))
    ]
