"""One answer of Jaeger's `/api/v3/traces`: an object for each trace in its old form, and one for all in its new."""

import re

import msgspec
from msgspec import Raw

from delagd.config.spans import RootSelector, SpanRules
from delagd.errors import InputError
from delagd.formats.decoders.documents import UNFIT, decode_documents, decoder_of, whole_characters
from delagd.formats.decoders.tags import Wanted
from delagd.traces.batch import SpanBatch

_OLD_FORM = b'"instrumentationLibrarySpans":'
_BARE_LINK = re.compile(rb'(\{"traceId":"[^"]*","spanId":"[^"]*")\}')
_FOLLOWING = rb'\1,"attributes":[{"key":"opentracing.ref_type","value":{"stringValue":"follows_from"}}]}'


class _Traces(msgspec.Struct, rename="camel"):
    resource_spans: list[Raw] = []


class _Part(msgspec.Struct):
    result: _Traces | None = None


def decode_jaeger_answer(body: bytes, rules: SpanRules, root: RootSelector | None = None) -> SpanBatch:
    """Raises InputError for a body that is no whole answer. The old form can end in an error, after HTTP 200."""
    if _OLD_FORM in body:
        # It writes a FOLLOWS_FROM reference as a link that does not say so, which would make the span a root.
        body = _BARE_LINK.sub(_FOLLOWING, body)
    try:
        parts = decoder_of(_Part).decode_lines(whole_characters(body))
    except (msgspec.DecodeError, *UNFIT):
        raise InputError("the reply is not the whole answer to a search") from None
    results = [part.result for part in parts if part.result is not None]
    if len(results) < len(parts):
        raise InputError("the reply is not the answer to a search")
    return decode_documents("otlp", [each for result in results for each in result.resource_spans], Wanted(rules, root))
