"""One answer of Elasticsearch or OpenSearch to a search."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeVar

import msgspec
from msgspec import Raw

from delagd.config.spans import RootSelector, SpanRules
from delagd.errors import InputError
from delagd.formats.decoders import apm, jaeger, opensearch, otel, zipkin
from delagd.formats.decoders.documents import UNFIT, codec_of, decode_documents, decoder_of, whole_characters
from delagd.formats.decoders.tags import Wanted
from delagd.traces.batch import SpanBatch

StoreFormat = Literal["jaeger", "zipkin", "otel", "apm", "data_prepper", "ss4o"]
Source = TypeVar("Source")


@dataclass(frozen=True, kw_only=True)
class Page:
    spans: SpanBatch
    hits: int
    """How many documents the page holds, be they spans or not."""
    total: int | None
    """How many the search matches, if the server counted them all."""
    scroll_id: str | None
    timed_out: bool
    shards_total: int | None
    shards_failed: int
    """Those that were unavailable too, which servers leave out of their own count."""
    shard_failures: Sequence[str]
    clusters_missing: int
    """How many clusters of a search across several gave no whole answer."""


class _Hit(msgspec.Struct, Generic[Source], gc=False):
    source: Source = msgspec.field(name="_source")


class _AnyHit(msgspec.Struct, gc=False):
    source: Raw = msgspec.field(default=Raw(b"{}"), name="_source")


class _Total(msgspec.Struct):
    value: int
    relation: str = "eq"


class _Hits(msgspec.Struct, Generic[Source]):
    total: _Total | int | None = None
    hits: list[Source] = []


class _Shards(msgspec.Struct):
    total: int | None = None
    successful: int | None = None
    failed: int = 0
    failures: list[Any] | None = None


class _Clusters(msgspec.Struct):
    skipped: int = 0
    partial: int = 0
    failed: int = 0


class _Answer(msgspec.Struct, Generic[Source]):
    hits: _Hits[Source] | None = None
    scroll_id: str | None = msgspec.field(default=None, name="_scroll_id")
    timed_out: bool | None = None
    shards: _Shards | None = msgspec.field(default=None, name="_shards")
    clusters: _Clusters | None = msgspec.field(default=None, name="_clusters")
    error: Any = None


def source_fields(format: StoreFormat, rules: SpanRules, root: RootSelector | None = None) -> list[str]:
    """What to ask for as `_source`."""
    modules = {"jaeger": jaeger, "zipkin": zipkin, "otel": otel, "apm": apm}
    modules |= {"data_prepper": opensearch, "ss4o": opensearch}
    return list(dict.fromkeys(modules[format].source_fields(Wanted(rules, root))))


def decode_page(format: StoreFormat, body: bytes, rules: SpanRules, root: RootSelector | None = None) -> Page:
    """`root` is needed if it has tags. Raises InputError for a body that is no whole answer."""
    try:
        answer, spans = _decode(format, body, Wanted(rules, root))
    except (msgspec.DecodeError, *UNFIT):
        raise InputError("the reply is not the whole answer to a search") from None
    if answer.error is not None or (answer.hits is None and answer.shards is None and answer.timed_out is None):
        raise InputError("the reply is not the answer to a search")
    hits, shards = answer.hits or _Hits(), answer.shards or _Shards()
    total = hits.total
    if isinstance(total, _Total):
        total = total.value if total.relation == "eq" else None
    return Page(
        spans=spans,
        hits=len(hits.hits),
        total=total if total is None or total >= 0 else None,
        scroll_id=answer.scroll_id,
        timed_out=bool(answer.timed_out),
        shards_total=shards.total,
        shards_failed=max(shards.failed, 0 if shards.successful is None else (shards.total or 0) - shards.successful),
        clusters_missing=sum(msgspec.structs.astuple(answer.clusters or _Clusters())),
        shard_failures=list(dict.fromkeys(map(_reason, shards.failures or ()))),
    )


def _decode(format: StoreFormat, body: bytes, wanted: Wanted) -> tuple[_Answer[Any], SpanBatch]:
    codec = codec_of(format, wanted)
    with suppress(msgspec.DecodeError, *UNFIT):
        answer = decoder_of(_Answer[_Hit[codec.document]]).decode(body)  # type: ignore[name-defined]
        spans = codec.to_batch([hit.source for hit in answer.hits.hits] if answer.hits else [], wanted)
        if not spans.malformed:
            return answer, spans
    answer = decoder_of(_Answer[_AnyHit]).decode(whole_characters(body))
    return answer, decode_documents(format, [hit.source for hit in answer.hits.hits] if answer.hits else [], wanted)


def _reason(failure: Any) -> str:
    reason = failure.get("reason", failure) if isinstance(failure, dict) else failure
    if isinstance(reason, dict):
        return ": ".join(str(reason[key]) for key in ("type", "reason") if reason.get(key))
    return str(reason)
