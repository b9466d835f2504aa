"""Response pages of simulated traffic, and the plainest typed decoding of them to compare with."""

import re
from dataclasses import replace
from typing import Any

import msgspec

from delagd.simulation.documents import jaeger_documents
from delagd.simulation.system import Call
from delagd.simulation.traffic import simulate
from tests.support.documents import STORED, from_jaeger_documents, page

SPANS_PER_REQUEST = 48

_PAGE = 5000
_BACK_ENDS = [Call(f"service{n}", "get", 5, (Call(f"store{n % 4}", f"query{n}", 2),)) for n in range(11)]
SYSTEM = Call(
    "web",
    "GET /",
    20,
    (tuple(_BACK_ENDS[:5]), *_BACK_ENDS[5:], Call("audit", "record", 9, awaited=False), Call("web", "render", 9)),
)
_NOT_FETCHED = ("startTimeMillis", "timestamp_millis", "logs")


def pages(stored, requests, *, varied=False):
    """The format, and pages that hold only what delagd asks a cluster for."""
    format, write = STORED[stored]
    spans = from_jaeger_documents(jaeger_documents(simulate(SYSTEM, requests)))
    assert len(spans) == requests * SPANS_PER_REQUEST
    documents = []
    for place, span in enumerate(spans):
        tags = {"http.status_code": 200} | ({"http.url": f"http://{span.service}/items/{place}"} if varied else {})
        document = write(replace(span, tags=tags))
        for tag in [*(document.get("tags") or ()), *(document["process"]["tags"] or ())] if format == "jaeger" else ():
            del tag["type"]
        documents.append({key: value for key, value in document.items() if key not in _NOT_FETCHED})
    return format, [page(documents[first : first + _PAGE]) for first in range(0, len(documents), _PAGE)]


def replayed(requests, *, own_pods):
    """Jaeger pages of a hundred requests each, which differ in their trace ids and, if asked, in every span's pod."""
    _, (body,) = pages("jaeger", 100)
    body = re.sub(rb'(?<="traceID":")[0-9a-f]{8}', b"########", body)
    if own_pods:
        pod = re.compile(rb'("traceID":"########(\w{6})\w*","spanID".*?"k8s.pod.name","value":")[^"]*')
        body = pod.sub(rb"\1########\2", body)
    parts = body.split(b"########")
    for turn in range(requests // 100):
        yield (b"%08x" % (turn + 1)).join(parts)


def _struct(**fields):
    names = {"source": "_source", "date": "@timestamp"}
    optional = [(name, kind if kind is Any else kind | None, None) for name, kind in fields.items()]
    return msgspec.defstruct("Bare", optional, rename=names, gc=False)


_TAGS = list[_struct(key=str, value=Any)]
_ID, _US = _struct(id=str), _struct(us=int)
_WORK = _struct(id=str, name=str, type=str, duration=_US)
_DOCUMENTS = {
    "jaeger": _struct(
        **dict.fromkeys(("traceID", "spanID", "parentSpanID", "operationName"), str),
        **dict.fromkeys(("startTime", "duration"), int),
        references=list[_struct(refType=str, traceID=str, spanID=str)],
        tags=_TAGS,
        tag=dict[str, Any],
        process=_struct(serviceName=str, tags=_TAGS, tag=dict[str, Any]),
    ),
    "zipkin": _struct(
        **dict.fromkeys(("traceId", "id", "parentId", "name", "kind"), str),
        **dict.fromkeys(("timestamp", "duration"), int),
        localEndpoint=_struct(serviceName=str),
        tags=dict[str, str],
    ),
    "otel": _struct(
        **dict.fromkeys(("date", "trace_id", "span_id", "parent_span_id", "name", "kind"), str),
        duration=int,
        status=_struct(code=str),
        attributes=dict[str, Any],
        resource=_struct(attributes=dict[str, Any]),
    ),
    "apm": _struct(
        date=str,
        timestamp=_US,
        processor=_struct(event=str),
        event=_struct(outcome=str),
        trace=_ID,
        parent=_ID,
        transaction=_WORK,
        span=_WORK,
        service=_struct(name=str, version=str),
        kubernetes=_struct(pod=_struct(name=str)),
        labels=dict[str, Any],
    ),
}
BARE_TYPES = {name: _struct(hits=_struct(hits=list[_struct(source=kind)])) for name, kind in _DOCUMENTS.items()}
"""By format, the same fields as structs, with nothing done to them."""
