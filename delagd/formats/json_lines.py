"""The quick way through JSON lines that are all of one shape: each byte is parsed once, perhaps in another process."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec
from msgspec import Raw

from delagd.errors import InputError
from delagd.formats.decoders.documents import UNFIT, Shape, codec_of, decoder_of
from delagd.formats.decoders.lookalikes import refuse_lookalike
from delagd.formats.decoders.tags import Wanted
from delagd.formats.shapes import Keys, shape_of
from delagd.formats.streams.splitting import TEXT_BYTES, Text
from delagd.traces.batch import SpanBatch

Submit = Callable[..., Future[Any]]
"""As that of an executor."""

_SHAPES: tuple[Shape, ...] = ("jaeger", "zipkin", "otel", "apm", "data_prepper")
_SMALLEST_TEXT = TEXT_BYTES // 16
"""Smaller ones are better joined into one batch with those of other files."""
_MOST_SENT, _MOST_AHEAD = 4, 24
"""While so many texts are with other processes, this one decodes the next itself: sending costs too."""
_MISSES_TO_GIVE_UP = 2


class _Layout(NamedTuple):
    shape: Shape
    envelope: str = ""
    """The key under which each line holds its document, or its list of them."""


def decode_ahead(
    texts: Iterable[Text], wanted: Wanted, submit: Submit | None = None
) -> Iterator[tuple[Text, SpanBatch | None]]:
    """Each text in turn, with its spans if it holds nothing else and all of them are sound."""
    waiting: deque[tuple[Text, Future[SpanBatch | None]]] = deque()
    misses = 0

    def finish(most: int) -> Iterator[tuple[Text, SpanBatch | None]]:
        nonlocal misses
        while waiting and (len(waiting) > most or waiting[0][1].done()):
            text, future = waiting.popleft()
            batch = None if isinstance(future.exception(), BrokenExecutor) else future.result()
            misses = misses + 1 if batch is None else 0
            yield text, batch

    for text in texts:
        layout = _layout(text.json) if len(text.json) >= _SMALLEST_TEXT and misses < _MISSES_TO_GIVE_UP else None
        future: Future[SpanBatch | None] | None = None
        if layout and submit and sum(not each.done() for _, each in waiting) < _MOST_SENT:
            with suppress(BrokenExecutor):
                future = submit(_decode, text.json, layout, wanted)
        if future is None:
            future = Future()
            future.set_result(layout and _decode(text.json, layout, wanted))
        waiting.append((text, future))
        yield from finish(_MOST_AHEAD if layout else 0)
    yield from finish(0)


def _layout(json: bytes) -> _Layout | None:
    """As the first line has it."""
    start = json.find(b"{")
    end = json.find(b"\n", start)
    if end < 0 or json[:start].strip():
        return None
    with suppress(msgspec.DecodeError, InputError, *UNFIT):
        document = Raw(json[start:end])
        keys, envelope = decoder_of(Keys).decode(document), ""
        if keys.resourceSpans:
            refuse_lookalike("otlp", decoder_of(list[Raw]).decode(keys.resourceSpans))
            return _Layout("otlp", "resourceSpans")
        if keys.source:
            document, keys, envelope = keys.source, decoder_of(Keys).decode(keys.source), "_source"
        for shape in _SHAPES:
            if shape == shape_of(keys):
                refuse_lookalike(shape, [document])
                return _Layout(shape, envelope)
    return None


def _decode(json: bytes, layout: _Layout, wanted: Wanted) -> SpanBatch | None:
    codec = codec_of(layout.shape, wanted)
    try:
        if layout.shape == "otlp":
            lines = _enveloped(layout.envelope, list[codec.document]).decode_lines(json)  # type: ignore[name-defined]
            documents = [document for line in lines for document in line.content]
        elif layout.envelope:
            documents = [line.content for line in _enveloped(layout.envelope, codec.document).decode_lines(json)]
        else:
            documents = decoder_of(codec.document).decode_lines(json)
        batch = codec.to_batch(documents, wanted)
    except (msgspec.DecodeError, *UNFIT):
        return None
    # A line of another shape lacks this one's ids, or else its place for the service.
    return batch if len(batch) and not batch.malformed and batch.service.codes.all() else None


@lru_cache(maxsize=16)
def _enveloped(key: str, content: Any) -> msgspec.json.Decoder[Any]:
    return decoder_of(msgspec.defstruct("Line", [("content", content)], rename={"content": key}, gc=False))
