"""A proxy on loopback, in front of a span store, that records each exchange and injects faults.

    with proxying(store.url) as proxy:
        proxy.inject(status(429), times=2, when=lambda request: "scroll" in request.path)
        ...                                       # read through proxy.url

A fault is a function of the request and of `forward`, which passes it on; it returns the reply to send.
"""

import gzip
import json
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import urllib3


@dataclass
class Reply:
    status: int
    body: bytes
    headers: dict = field(default_factory=lambda: {"content-type": "application/json"})
    cut: bool = False


@dataclass
class Request:
    method: str
    path: str
    headers: dict
    text: str
    reply: Reply | None = None
    """What the store itself answered, if it was asked."""

    @property
    def json(self):
        return json.loads(self.text or "{}")

    @property
    def documents(self):
        hits = json.loads(self.reply.body).get("hits", {}).get("hits", []) if self.reply else []
        return [hit["_source"] for hit in hits]


def status(code, reason="injected", kind="injected_exception", **headers):
    error = {"root_cause": [{"type": kind, "reason": reason}], "reason": "all shards failed"}
    headers = {"content-type": "application/json"} | {key.replace("_", "-"): value for key, value in headers.items()}
    return lambda request, forward: Reply(code, json.dumps({"error": error}).encode(), headers)


def html(code):
    return lambda request, forward: Reply(code, b"<html><h1>Gateway trouble</h1></html>", {"content-type": "text/html"})


def cut(request, forward):
    """The store does the work, but the connection ends half-way through its reply."""
    return replace(forward(), cut=True)


def lost(request, forward):
    """The store does the work, but a gateway gives up on it."""
    forward()
    return html(504)(request, forward)


def hang(request, forward):
    return None


def partial(**marks):
    """HTTP 200 with half of the hits, and `marks` to say so."""

    def fault(request, forward):
        page = json.loads(forward().body)
        hits = page["hits"].get("hits", [])
        page["hits"]["hits"] = hits[: len(hits) // 2]
        return Reply(200, json.dumps(page | marks).encode())

    return fault


timed_out = partial(timed_out=True)
failed_shard = partial(
    _shards={"total": 2, "successful": 1, "failed": 1, "failures": [{"reason": {"type": "io", "reason": "bad disk"}}]}
)


class Proxy:
    def __init__(self, upstream):
        self.url = None
        self.requests = []
        self.injected = 0
        self.closing = threading.Event()
        self._upstream = upstream
        self._rules = []
        self._lock = threading.Lock()

    def inject(self, fault, *, times=10**9, when=lambda request: True):
        self._rules.append([fault, when, times])

    @property
    def open_cursors(self):
        """The scrolls that the store opened and nobody asked it to close."""
        opened = [json.loads(each.reply.body).get("_scroll_id") for each in self.requests if _opens_scroll(each)]
        closing = "".join(each.text for each in self.requests if each.method == "DELETE")
        return [cursor for cursor in opened if cursor and cursor not in closing]

    def answer(self, request):
        with self._lock:
            self.requests.append(request)
            rule = next((rule for rule in self._rules if rule[2] > 0 and rule[1](request)), None)
            if rule:
                rule[2] -= 1
                self.injected += 1
        return rule[0](request, lambda: self._forward(request)) if rule else self._forward(request)

    def _forward(self, request):
        credentials = urllib3.util.parse_url(self._upstream).auth
        headers = urllib3.make_headers(basic_auth=credentials and unquote(credentials))
        headers |= {key: request.headers[key] for key in ("accept", "content-type") if key in request.headers}
        reply = urllib3.request(
            request.method, self._upstream + request.path, body=request.text or None, headers=headers, retries=False
        )
        request.reply = Reply(reply.status, reply.data)
        return request.reply


def _opens_scroll(request):
    return "scroll=" in request.path and request.reply is not None and request.reply.status == 200


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def exchange(self):
        text = self.rfile.read(int(self.headers.get("content-length", 0))).decode()
        headers = {key.lower(): value for key, value in self.headers.items()}
        reply = self.server.proxy.answer(Request(self.command, self.path, headers, text))
        self.close_connection = reply is None or reply.cut
        if reply is None:
            self.server.proxy.closing.wait()
            return
        body, extra = reply.body, {}
        if "gzip" in headers.get("accept-encoding", "") and "content-encoding" not in reply.headers:
            body, extra = gzip.compress(body, 1), {"content-encoding": "gzip"}
        with suppress(ConnectionError):
            self.send_response(reply.status)
            for key, value in (reply.headers | extra | {"content-length": len(body)}).items():
                self.send_header(key, str(value))
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if reply.cut else body)

    do_GET = do_POST = do_DELETE = exchange  # noqa: N815 - the names that http.server calls

    def log_message(self, *_):
        pass


@contextmanager
def proxying(upstream, tls=None):
    """With `tls`, a server's `ssl.SSLContext`, it listens for HTTPS."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        proxy = server.proxy = Proxy(upstream)
        proxy.url = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.closing.set()
            server.shutdown()
