"""Which root spans belong to a class, and to a window."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from delagd.config.spans import RootSelector, SpanRules, TailSampling
from delagd.model.table import CLIENT_SUFFIX, Floats, Mask
from delagd.model.window import Window
from delagd.traces.batch import FAILED, Bytes, SpanBatch, SpanKind
from delagd.traces.naming import UNKNOWN, Namer, rpc_name

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def trace_key(trace_id: str, rules: SpanRules) -> str:
    """The same for every spelling of a trace's id."""
    return (trace_id[-16:] if rules.join_short_trace_ids else trace_id).lstrip("0")


def starts_in(window: Window | None, start_us: Floats) -> Mask:
    if window is None:
        return np.ones(len(start_us), dtype=bool)
    first, end = ((moment - _EPOCH) // timedelta(microseconds=1) for moment in (window.start, window.end))
    return (start_us >= first) & (start_us < end)


def weighed(weight: Floats, length_us: Floats, failed: Mask, policy: TailSampling) -> Floats:
    """How many traces each stands for. A rate that a span carries outranks the policy."""
    always_kept = failed & policy.keep_errors
    if policy.keep_over is not None:
        always_kept |= length_us > policy.keep_over.ms * 1000
    return np.where((weight != 1) | always_kept, weight, 1 / policy.others)


def tracer_weights(batch: SpanBatch, rules: SpanRules) -> Floats:
    """How many requests each span would stand for as a root, as far as it tells without the rest of its trace."""
    weight = np.ones(len(batch)) if batch.weight is None else batch.weight
    policy = rules.tail_sampling
    return weight if policy is None else weighed(weight, batch.duration, batch.flags & FAILED > 0, policy)


class Matcher:
    """Applies a selector. Without one, every root matches."""

    def __init__(self, selector: RootSelector | None, rules: SpanRules) -> None:
        self._selector = selector
        self._namer = Namer(rules)
        tags, patterns, others = (selector.tags, selector.tag_patterns, selector.span_tags) if selector else ({},) * 3
        own = [*((key, re.escape(value)) for key, value in tags.items()), *patterns.items()]
        conditions = [*own, *((key, re.escape(value)) for key, value in others.items())]
        self._tags = [(key, re.compile(pattern)) for key, pattern in conditions]
        self.own_tags = (1 << len(own)) - 1
        """The bits of `tags_held` that the root must have."""
        self.span_tags = (1 << len(conditions)) - 1 - self.own_tags
        """Those that some span must."""

    def tags_held(self, batch: SpanBatch) -> NDArray[np.uint16]:
        """For each span, one bit for each of the selector's tags that it has."""
        held = np.zeros(len(batch), dtype=np.uint16)
        for place, (key, pattern) in enumerate(self._tags):
            if key not in batch.root_tags:
                raise ValueError(f"the spans were decoded without the root's tag {key!r}")
            codes, texts = batch.root_tags[key]
            fitting = [bool(text and pattern.fullmatch(text)) or text == pattern.pattern == "" for text in texts]
            held |= np.array([fits << place for fits in fitting], dtype=np.uint16)[codes]
        return held

    def may_begin(self, kind: Bytes, top: Mask) -> Mask:
        """With `anywhere`: a selector that names no one operation means where requests enter, not every span."""
        if self._selector is not None and self._selector.operation is not None:
            return np.ones(len(kind), dtype=bool)
        if self._selector is not None and self._selector.operation_pattern is not None:
            return top | np.not_equal(kind, SpanKind.INTERNAL)
        return top | np.isin(kind, (SpanKind.SERVER, SpanKind.CONSUMER))

    def named(self, service: str, operation: str, calling: bool, lowered: bool, *, top: bool = True) -> bool:
        """`lowered` says that the store may have put the names in lower case.

        Below the `top` of a trace, a client span counts only if asked for by its suffix: it may have its server's name.
        """
        selector, operation = self._selector, operation or UNKNOWN
        if selector is None:
            return True
        if calling and not top and not (selector.operation or "").endswith(CLIENT_SUFFIX):
            return False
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
