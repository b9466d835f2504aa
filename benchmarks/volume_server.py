"""A stand-in span store that can hold ten million requests: it writes simulated traces out only when asked for them.

It evaluates the clauses that delagd sends for Jaeger documents, and counts what it serves. It neither
compresses nor scrolls.
"""

import json
import multiprocessing
from collections import Counter
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np

from delagd.model.window import Window
from delagd.simulation.system import PODS, Call, Fault, pod_name, version_of
from delagd.simulation.traffic import simulate

HOUR = timedelta(hours=1)
WINDOW = Window(datetime(2026, 3, 7, 9, tzinfo=UTC), datetime(2026, 3, 7, 10, tzinfo=UTC))
ONE_IN_FIFTY = (Fault({"service0:get": 200}, 0.02),)

_POOL = 100_000
"""More requests than this are replays of these, under new ids."""
_EARLIER_POOL = 10_000
_ID = b"@" * 32
_NAMES = ("process.serviceName", "operationName")
_PAGE = b'{"timed_out":false,"_shards":{"total":1,"successful":1,"failed":0},"hits":{"total":%d,"hits":[%s]}}'
_FIRST_ID = 1 << 127


def pool(spans, requests=_POOL, faults=ONE_IN_FIFTY, seed=0):
    """Traces of that many spans, an even number."""
    services = tuple(Call(f"service{number}", "get", 4) for number in range(spans // 2 - 1))
    system = Call("web", "GET /", 10, (*services, Call("web", "render", 5)))
    return simulate(system, min(requests, _POOL), faults=faults, seed=seed, start=WINDOW.start, length=HOUR)


class _Store:
    def __init__(self, requests, spans, faults, seed, earlier_hours):
        pools = [pool(spans, min(requests, _EARLIER_POOL), (), seed + 1000 + hour) for hour in range(earlier_hours)]
        pools.append(pool(spans, requests, faults, seed))
        groups = pools[0].groups
        self.spans = spans
        self.templates = [_template(group, place) for place, group in enumerate(groups)]
        self.processes = np.array([[_process(group.service, pod) for pod in range(PODS)] for group in groups], object)
        self.offsets = _by_span(pools, lambda traffic, group: group.start - traffic.groups[0].start)
        self.durations = _by_span(pools, lambda _, group: group.end - group.start)
        self.pods = _by_span(pools, lambda traffic, group: traffic.pods[group.service])
        random, starts, replays, first = np.random.default_rng(seed), [], [], 0
        for hour, traffic in enumerate(pools, -earlier_hours):
            began = int((WINDOW.start + hour * HOUR).timestamp() * 1000)
            starts.append(began + np.sort(random.integers(3_600_000, size=requests)))
            replays.append(first + np.arange(requests, dtype=np.int32) % len(traffic.latency))
            first += len(traffic.latency)
        self.starts, self.replays = np.concatenate(starts), np.concatenate(replays)
        self.latencies = self.durations[self.replays, 0]
        self.replayed = np.bincount(replays[-1] - replays[-1][0])
        self.served = Counter()

    def answer(self, path, body):
        if path == "/served":
            return json.dumps(self.served).encode()
        query = body["query"]
        if ids := next((clause["traceID"] for clause in _clauses(query, "terms") if "traceID" in clause), None):
            rows, each = np.array([int(text, 16) - _FIRST_ID for text in ids if text == text.lower()]), self.spans
        else:
            rows, each = self._starting(query), 1
        rows = rows[np.broadcast_to(self._holds(query, rows, timed=each > 1), len(rows))]
        hits = self._written(rows[: body["size"] // each], each)
        page = _PAGE % (len(rows) * each, b",".join(hits))
        self.served.update(searches=1, documents=len(hits) * each, bytes=len(page))
        return page

    def _written(self, rows, spans):
        """The first spans of each of these traces."""
        replays, template = self.replays[rows], b",".join(self.templates[:spans])
        fields = np.empty((len(rows), spans, 3), object)
        fields[..., 0] = self.starts[rows, None] * 1000 + self.offsets[replays, :spans]
        fields[..., 1] = self.durations[replays, :spans]
        fields[..., 2] = self.processes[np.arange(spans), self.pods[replays, :spans]]
        return [
            (template % tuple(values.flat)).replace(_ID, b"%032x" % (_FIRST_ID + row))
            for row, values in zip(rows.tolist(), fields, strict=True)
        ]

    def _starting(self, query):
        stretches = [clause["startTimeMillis"] for clause in _clauses(query, "range") if "startTimeMillis" in clause]
        edges = np.searchsorted(self.starts, [(stretch["gte"], stretch["lt"]) for stretch in stretches] or [(0, 0)])
        return np.concatenate([np.arange(first, end) for first, end in edges])

    def _holds(self, query, rows, timed):
        """Every root has the class's name and no parent, and a trace's spans go by the time of its root."""
        ((kind, body),) = query.items()
        if kind == "range" and "duration" in body:
            return self.latencies[rows] > body["duration"]["gt"]
        if kind == "range" and timed:
            (bounds,) = body.values()
            return (self.starts[rows] >= bounds["gte"]) & (self.starts[rows] < bounds["lt"])
        if kind != "bool":
            return np.bool_(kind == "range" or (kind == "terms" and not body.keys().isdisjoint((*_NAMES, "traceID"))))
        holds = np.bool_("should" not in body)
        for clause in body.get("should", ()):
            holds = holds | self._holds(clause, rows, timed)
        for clause in body.get("filter", ()):
            holds = holds & self._holds(clause, rows, timed)
        for clause in body.get("must_not", ()):
            holds = holds & ~self._holds(clause, rows, timed)
        return holds


def _by_span(pools, values):
    """A row for each trace of the pools, and a column for each of its spans."""
    return np.vstack([np.column_stack([values(each, group) for group in each.groups]) for each in pools], dtype="i4")


def _template(group, place):
    """Lacks the start, the duration and the process."""
    parent = (
        b'{"refType":"CHILD_OF","traceID":"%s","spanID":"%016x"}' % (_ID, (group.parent or 0) + 1) if place else b""
    )
    return (
        b'{"_source":{"traceID":"%s","spanID":"%016x","operationName":"%s","references":[%s],"startTime":%%d,'
        b'"duration":%%d,"tags":[{"key":"span.kind","type":"string","value":"%s"}],"process":%%s}}'
    ) % (_ID, place + 1, group.operation.encode(), parent, group.kind.encode())


def _process(service, pod):
    tags = {"service.version": version_of(pod), "k8s.pod.name": pod_name(service, pod)}
    listed = [{"key": key, "type": "string", "value": value} for key, value in tags.items()]
    return json.dumps({"serviceName": service, "tags": listed}, separators=(",", ":")).encode()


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


def _serve(report, *contents):
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.store = _Store(*contents)
        report.send((f"http://127.0.0.1:{server.server_port}", server.store.replayed))
        server.serve_forever()


@contextmanager
def replaying(requests, spans, faults=ONE_IN_FIFTY, seed=0, earlier_hours=0):
    """Yields the URL of a store in another process, and how often `WINDOW` holds each trace of the pool.

    The earlier hours hold as many requests each, without a fault.
    """
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(theirs, requests, spans, faults, seed, earlier_hours), daemon=True)
    process.start()
    theirs.close()
    try:
        yield ours.recv()
    finally:
        process.kill()
        process.join()
