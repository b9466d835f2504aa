"""A store made of anything that can go through all the traces of a window, such as files."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import NDArray

from delagd.model.window import Window
from delagd.sources.kept.packing import pack, select, unpack
from delagd.sources.requests import Request, Search
from delagd.sources.store import Listing
from delagd.traces.batch import Ids, SpanBatch
from delagd.traces.roots import starts_in, trace_key

_MOST_HELD = 300_000


@dataclass
class ScannedStore:
    search: Search
    batches: Callable[[], Iterable[SpanBatch]]
    """Every span of each trace that has one in the window; more do no harm. It is called for each pass."""
    warnings: Callable[[], Sequence[str]] = tuple
    """Asked after a pass."""
    gap: str | None = None
    quick_count: Callable[[Window], int] | None = None
    cost: Mapping[str, int] = field(default_factory=dict)
    _held: list[SpanBatch] | None = field(default=None, init=False)

    def count(self) -> int:
        if self.quick_count:
            return self.quick_count(self.search.window)
        return sum(int(starts_in(self.search.window, batch.start).sum()) for batch in self._pass())

    def roots(self) -> Listing:
        return Listing(requests_of_traces(self.search, self._pass), self.warnings(), self.gap)

    def traces(self, requests: Sequence[Request]) -> Iterator[SpanBatch]:
        rules = self.search.rules
        wanted = {trace_key(request.trace_id, rules) for request in requests}
        for batch in self._pass():
            rows = np.array([trace_key(each, rules) in wanted for each in batch.trace.texts])[batch.trace.codes]
            if rows.any() or batch.malformed:
                yield select(batch, rows)

    def _pass(self) -> Iterator[SpanBatch]:
        """A read takes four, so the spans of a small window are loaded only once."""
        if self._held is not None:
            yield from self._held
            return
        held, spans = [], 0
        for batch in self.batches():
            spans += len(batch)
            held += [batch] if spans <= _MOST_HELD else []
            yield batch
        self._held = held if spans <= _MOST_HELD else None


def in_memory(batches: Iterable[SpanBatch]) -> Callable[[], Iterator[SpanBatch]]:
    """Packs spans that can be decoded only once, to go through them many times."""
    return partial(map, unpack, list(map(pack, batches)))


def requests_of_traces(search: Search, batches: Callable[[], Iterable[SpanBatch]], weight: float = 1) -> list[Request]:
    """Of whole traces, each of which stands for `weight` stored ones. It goes through the batches twice."""

    def marks(batch: SpanBatch, ids: Ids) -> NDArray[np.int64]:
        traces = np.array([hash(trace_key(each, search.rules)) for each in batch.trace.texts], dtype=np.int64)
        return traces[batch.trace.codes] ^ ids.astype(np.int64)

    # A trace's root is noted under the id 0, which no span has.
    stored = [np.zeros(1, np.int64)]
    tagged: dict[tuple[str, str], set[str]] = {
        tag: set() for each in search.classes for tag in each.root.span_tags.items()
    }
    for batch in batches():
        stored += marks(batch, batch.span_id), marks(batch, batch.parent_id)[batch.parent_id == 0]
        for tag, traces in tagged.items():
            traces |= search.holders(batch, *tag)
    known, requests = np.sort(np.concatenate(stored)), []
    for batch in batches():
        above = np.array([marks(batch, batch.parent_id), marks(batch, np.zeros_like(batch.parent_id))])
        orphans = (known[np.searchsorted(known, above) % len(known)] != above).all(axis=0)
        requests += search.requests_in(batch, weight, orphans)
    return search.with_span_tags(requests, tagged)
