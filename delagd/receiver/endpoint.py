"""`POST /v1/traces`, with the status codes of OTLP's specification."""

import io
import logging
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import msgspec
from cheroot.errors import MaxSizeExceeded
from flask import Flask, Response, g, request
from google.protobuf.wrappers_pb2 import BytesValue
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceResponse
from werkzeug.exceptions import HTTPException

from delagd.config.otlp import OtlpSettings
from delagd.errors import InputError
from delagd.formats import Contents, Export, check_export, zstd
from delagd.sources.otlp.inbox import InboxWriter, NoRoomError
from delagd.web.auth import PasswordChecker

log = logging.getLogger(__name__)

STATUSES = (200, 400, 401, 404, 405, 413, 415, 429, 503)
HELD_AT_ONCE = 8
"""How many bodies may be in memory. Others wait a moment for their turn, and are then told to come back."""

_JSON, _PROTOBUF = "application/json", "application/x-protobuf"
_RETRIED = (429, 503)
_WAIT_SECONDS, _RETRY_SECONDS, _SENDING_SECONDS, _QUIET_SECONDS = 1, 2, 30, 60
_MOST_STREAMS = 100
_BLOCK_BYTES = 1 << 18
_NO_IDS = "spans without a trace id or a span id were left out"
_UNPACKERS: dict[str, Callable[[bytes, int], bytes]] = {
    "identity": lambda body, _: body,
    "gzip": lambda body, most: _inflated(body, most, 16 + zlib.MAX_WBITS),
    "zstd": lambda body, most: zstd.open(io.BytesIO(body)).read(most),
    "deflate": lambda body, most: _inflated(body, most, zlib.MAX_WBITS),
}


class _RefusalError(Exception):
    def __init__(self, status: int, reason: str) -> None:
        self.status, self.reason = status, reason


class TracesRoute:
    def __init__(self, settings: OtlpSettings, inbox: InboxWriter, count: Callable[[int, int, int], None]) -> None:
        """`count` is told each answer's status, and how many spans it accepted and rejected."""
        self.app = Flask("delagd", static_folder=None)
        self.app.add_url_rule("/v1/traces", "traces", self._receive, methods=["POST"], provide_automatic_options=False)
        self.app.register_error_handler(Exception, self._refuse)
        self._users, self._passwords = settings.basic_auth_users, PasswordChecker()
        self._largest = settings.max_body_mib << 20
        self._too_large = (
            f"the body is larger than {settings.max_body_mib} MiB (source.max_body_mib); send less at once"
        )
        self._inbox, self._count = inbox, count
        self._places, self._unpacking = threading.Semaphore(HELD_AT_ONCE), threading.Lock()
        self._logged: dict[int, float] = {}

    def _receive(self) -> Response:
        unpack = self._admit()
        if not self._places.acquire(timeout=_WAIT_SECONDS):
            raise _RefusalError(429, "spans come faster than they can be stored")
        try:
            body = b"".join(self._blocks())
            with self._unpacking:  # more at once would be no quicker, and take more memory
                export, contents = self._checked(body, unpack)
            if contents.spans:
                self._inbox.add(export, contents)
        except NoRoomError as error:
            raise _RefusalError(503, f"the spans cannot be stored: {error}") from None
        finally:
            self._places.release()
        self._count(200, contents.spans, contents.rejected)
        return _accepted(contents.rejected)

    def _admit(self) -> Callable[[bytes, int], bytes]:
        """Judges the headers, and returns what unpacks the body."""
        given = request.authorization
        if self._users and not (
            given
            and given.type == "basic"
            and self._passwords.accepts(self._users, given.username or "", given.password or "")
        ):
            raise _RefusalError(401, "a user name and password are needed")
        if request.mimetype not in (_JSON, _PROTOBUF):
            raise _RefusalError(415, f"the Content-Type must be {_PROTOBUF} or {_JSON}")
        if (unpack := _UNPACKERS.get((request.content_encoding or "identity").lower())) is None:
            raise _RefusalError(415, f"the Content-Encoding must be one of {', '.join(_UNPACKERS)}")
        return unpack

    def _blocks(self) -> Iterator[bytes]:
        """The body, or nothing if it was tried before."""
        if g.get("body_was_tried"):
            return
        g.body_was_tried = True
        stream, deadline = request.environ["wsgi.input"], time.monotonic() + _SENDING_SECONDS
        if (request.content_length or 0) > self._largest:
            raise _RefusalError(413, self._too_large)
        stream.maxlen = self._largest  # the server's own bound on a body in chunks
        try:
            while block := stream.read(_BLOCK_BYTES):
                yield block
                if time.monotonic() > deadline:
                    raise TimeoutError
        except (OSError, ValueError, MaxSizeExceeded) as error:
            if "Too Large" in str(error):
                raise _RefusalError(413, self._too_large) from None
            raise _RefusalError(400, "the body did not arrive whole") from None
        if getattr(stream, "remaining", 0):
            raise _RefusalError(400, "the body did not arrive whole")

    def _checked(self, packed: bytes, unpack: Callable[[bytes, int], bytes]) -> tuple[Export, Contents]:
        try:
            body = unpack(packed, self._largest + 1) if packed else b""
        except (OSError, EOFError, zlib.error, zstd.ZstdError):
            raise _RefusalError(400, f"the body is not packed as {request.content_encoding}, or is damaged") from None
        if len(body) > self._largest:
            raise _RefusalError(413, self._too_large)
        export = Export(body, is_json=bool(body) and request.mimetype == _JSON)
        try:
            return export, check_export(export)
        except InputError as error:
            raise _RefusalError(400, f"the body cannot be read: {error}") from None

    def _refuse(self, error: Exception) -> Response:
        if isinstance(error, _RefusalError):
            status, reason = error.status, error.reason
        elif isinstance(error, HTTPException):
            status, reason = 405 if error.code == 405 else 404, "only traces are received, by POST to /v1/traces"
        else:  # a 500 would not be retried
            status, reason = 503, f"the receiver failed: {error!r}"
        if status in _RETRIED:
            self._inbox.note_refusal()
        try:
            for _ in self._blocks():  # a sender reads the answer only once it has sent all
                pass
        except _RefusalError as unread:
            status, reason = (413, unread.reason) if unread.status == 413 else (status, reason)
        self._count(status, 0, 0)
        if status not in (404, 405) and time.monotonic() >= self._logged.get(status, 0):
            self._logged[status] = time.monotonic() + _QUIET_SECONDS
            log.warning("the receiver answered %s with %d: %s", request.remote_addr, status, reason)
        return _refused(status, reason)


def _inflated(packed: bytes, most: int, wrapping: int) -> bytes:
    """Up to `most` bytes, of one stream or of a few in a row."""
    body = b""
    for _ in range(_MOST_STREAMS):
        inflater = zlib.decompressobj(wrapping)
        body += inflater.decompress(packed, most - len(body))
        packed = inflater.unused_data
        if len(body) == most or (inflater.eof and not packed):
            return body
    raise EOFError


def _accepted(rejected: int) -> Response:
    if request.mimetype == _JSON:
        partial = {"partialSuccess": {"rejectedSpans": str(rejected), "errorMessage": _NO_IDS}}
        return Response(msgspec.json.encode(partial if rejected else {}), content_type=_JSON)
    told: Any = {"rejected_spans": rejected, "error_message": _NO_IDS} if rejected else None
    return Response(ExportTraceServiceResponse(partial_success=told).SerializeToString(), content_type=_PROTOBUF)


def _refused(status: int, reason: str) -> Response:
    """The body is a `google.rpc.Status`."""
    headers = {"Retry-After": str(_RETRY_SECONDS)} if status in _RETRIED else {}
    headers |= {401: {"WWW-Authenticate": 'Basic realm="delagd"'}, 405: {"Allow": "POST"}}.get(status, {})
    if request.mimetype != _PROTOBUF:
        return Response(msgspec.json.encode({"message": reason}), status, headers, content_type=_JSON)
    # Its message is field 2. A wrapper writes the same bytes as field 1, which spares a library for one field.
    body = b"\x12" + BytesValue(value=reason.encode()).SerializeToString()[1:]
    return Response(body, status, headers, content_type=_PROTOBUF)
