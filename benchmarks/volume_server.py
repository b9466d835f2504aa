"""A stand-in span store that can hold ten million requests: it replays a pool of simulated traces under new ids.

It evaluates the clauses that delagd sends for Jaeger documents, and counts what it serves. It neither
compresses nor scrolls.
"""

import json
import multiprocessing
from collections import Counter
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import groupby

import numpy as np

from delagd.model.window import Window
from delagd.simulation.documents import jaeger_documents
from delagd.simulation.system import Call, Fault
from delagd.simulation.traffic import simulate

WINDOW = Window(datetime(2026, 3, 7, 9, tzinfo=UTC), datetime(2026, 3, 7, 10, tzinfo=UTC))

_POOL = 1000
_ID = b"@" * 32
_NAMES = ("process.serviceName", "operationName")
_ROOT = (
    b'{"_source":{"traceID":"%032x","spanID":"0000000000000001","operationName":"GET /","references":[],'
    b'"startTime":%d,"duration":%d,"process":{"serviceName":"web"}}}'
)
_PAGE = b'{"timed_out":false,"_shards":{"total":1,"successful":1,"failed":0},"hits":{"total":%d,"hits":[%s]}}'
_FIRST_ID = 1 << 127


def pool(spans):
    """Traces of that many spans, an even number; one in fifty is slowed."""
    services = tuple(Call(f"service{number}", "get", 4) for number in range(spans // 2 - 1))
    system = Call("web", "GET /", 10, (*services, Call("web", "render", 5)))
    faults = [Fault({"service0:get": 200}, 0.02)]
    return simulate(system, _POOL, faults=faults, start=WINDOW.start, length=timedelta(hours=1))


class _Store:
    def __init__(self, requests, spans):
        traffic = pool(spans)
        self.spans = spans
        self.traces = [
            b",".join(b'{"_source":%s}' % _trimmed(span) for span in trace).replace(trace_id.encode(), _ID)
            for trace_id, trace in groupby(jaeger_documents(traffic), lambda span: span["traceID"])
        ]
        random = np.random.default_rng(0)
        self.starts = int(WINDOW.start.timestamp() * 1000) + np.sort(random.integers(3_600_000, size=requests))
        self.replays = random.integers(_POOL, size=requests, dtype=np.int16)
        self.durations = np.rint(traffic.latency * 1000).astype(np.int32)[self.replays]
        self.served = Counter()

    def answer(self, path, body):
        if path == "/served":
            return json.dumps(self.served).encode()
        query = body["query"]
        if ids := next((clause["traceID"] for clause in _clauses(query, "terms") if "traceID" in clause), None):
            rows, each, render = np.array([int(text, 16) - _FIRST_ID for text in ids]), self.spans, self._trace
        else:
            rows, each, render = self._roots(query), 1, self._root
        hits = list(map(render, rows[: body["size"] // each].tolist()))
        self.served.update(searches=1, documents=len(hits) * each)
        return _PAGE % (len(rows) * each, b",".join(hits))

    def _trace(self, row):
        return self.traces[self.replays[row]].replace(_ID, b"%032x" % (_FIRST_ID + row))

    def _root(self, row):
        return _ROOT % (_FIRST_ID + row, self.starts[row] * 1000, self.durations[row])

    def _roots(self, query):
        stretches = [clause["startTimeMillis"] for clause in _clauses(query, "range") if "startTimeMillis" in clause]
        edges = np.searchsorted(self.starts, [(stretch["gte"], stretch["lt"]) for stretch in stretches])
        rows = np.concatenate([np.arange(first, end) for first, end in edges])
        return rows[np.broadcast_to(self._holds(query, rows), len(rows))]

    def _holds(self, query, rows):
        """Every root has the class's name and no parent, and `rows` are already those of the right time."""
        ((kind, body),) = query.items()
        if kind == "range" and "duration" in body:
            return self.durations[rows] > body["duration"]["gt"]
        if kind != "bool":
            return np.bool_(kind == "range" or (kind == "terms" and not body.keys().isdisjoint(_NAMES)))
        holds = np.bool_("should" not in body)
        for clause in body.get("should", ()):
            holds = holds | self._holds(clause, rows)
        for clause in body.get("filter", ()):
            holds = holds & self._holds(clause, rows)
        for clause in body.get("must_not", ()):
            holds = holds & ~self._holds(clause, rows)
        return holds


def _trimmed(span):
    needed = {key: value for key, value in span.items() if key not in ("logs", "startTimeMillis")}
    return json.dumps(needed, separators=(",", ":")).encode()


def _clauses(query, kind):
    if kind in query:
        yield query[kind]
    for members in query.get("bool", {}).values():
        for member in members if isinstance(members, list) else ():
            yield from _clauses(member, kind)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers.get("content-length", 0))) or "{}")
        page = self.server.store.answer(self.path, body)
        self.send_response(200)
        self.send_header("content-length", str(len(page)))
        self.end_headers()
        self.wfile.write(page)

    do_GET = do_POST  # noqa: N815 - the names that http.server calls

    def log_message(self, *_):
        pass


def _serve(requests, spans, report):
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.store = _Store(requests, spans)
        report.send((f"http://127.0.0.1:{server.server_port}", np.bincount(server.store.replays, minlength=_POOL)))
        server.serve_forever()


@contextmanager
def replaying(requests, spans):
    """Yields the URL of a store in another process, and how often it replays each trace of the pool."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(requests, spans, theirs), daemon=True)
    process.start()
    theirs.close()
    try:
        yield ours.recv()
    finally:
        process.kill()
        process.join()
