"""Serves the application over HTTP or HTTPS."""

import logging
import socket
import ssl
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cheroot.server import HTTPConnection
from cheroot.ssl.builtin import BuiltinSSLAdapter
from cheroot.wsgi import Server
from flask import Flask

from delagd.config.otlp import OtlpSettings
from delagd.config.web import ServerTlsSettings, WebSettings
from delagd.errors import InputError, RunError

log = logging.getLogger(__name__)

_THREADS = 16
_BACKLOG = 128
_LARGEST_REQUEST = 64 * 1024


@contextmanager
def serving(
    app: Flask,
    settings: WebSettings | OtlpSettings,
    *,
    section: str = "web",
    threads: int = _THREADS,
    largest_body: int = _LARGEST_REQUEST,
) -> Iterator[str]:
    """Yields the server's URL once it answers. With a `largest_body` of 0, the application must set its own bound."""
    address = (settings.listen.host, settings.listen.port)
    server = _Server(address, app, threads, "delagd", request_queue_size=_BACKLOG, shutdown_timeout=1)
    server.max_request_header_size, server.max_request_body_size = _LARGEST_REQUEST, largest_body
    if settings.tls is not None:
        server.ssl_adapter, server.ConnectionClass = _Tls(settings.tls, section), _TlsConnection
    try:
        server.prepare()
    except OSError as error:
        reason = str(error).rpartition("] ")[2].rstrip(")")
        raise RunError(f"cannot listen on {settings.listen}: {reason}") from None
    thread = threading.Thread(target=server.serve, name="http")
    thread.start()
    try:
        host, port = server.bind_addr
        yield f"{'https' if settings.tls else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"
    finally:
        server.stop()
        thread.join()


class _Server(Server):
    expiration_interval = 0.1
    """Also how long `stop` waits for the accepting thread."""

    def error_log(self, msg: str = "", level: int = logging.INFO, traceback: bool = False) -> None:
        # Below ERROR these are clients that hung up.
        log.log(level if level >= logging.ERROR else logging.DEBUG, "%s", msg, exc_info=traceback)


class _Tls(BuiltinSSLAdapter):
    """Takes up a renewed certificate, and leaves the handshake to the connection's thread.

    Cheroot shakes hands in its one accepting thread, where a silent client would hold up every probe.
    """

    def __init__(self, settings: ServerTlsSettings, section: str) -> None:
        self._settings, self._section = settings, section
        self._loaded = self._stamps()
        self.context = self._load()

    def wrap(self, sock: socket.socket) -> tuple[ssl.SSLSocket, dict[str, str]]:
        if (stamps := self._stamps()) != self._loaded:
            self._loaded = stamps
            try:
                self.context = self._load()
            except InputError as error:
                log.error("kept the old certificate: %s", error)
        wrapped = self.context.wrap_socket(sock, server_side=True, do_handshake_on_connect=False)
        return wrapped, {"wsgi.url_scheme": "https"}

    def _stamps(self) -> list[tuple[int, int]]:
        try:
            stats = [path.stat() for path in (self._settings.cert_file, self._settings.key_file)]
        except OSError:
            return []
        return [(stat.st_ino, stat.st_mtime_ns) for stat in stats]

    def _load(self) -> ssl.SSLContext:
        cert_file, key_file = self._settings.cert_file, self._settings.key_file
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        try:
            # Without a password, OpenSSL would ask the terminal for that of an encrypted key.
            context.load_cert_chain(cert_file, key_file, password="")
        except OSError as error:
            mismatch = "they are not a PEM certificate and its unencrypted key"
            reason = mismatch if isinstance(error, ssl.SSLError) else error.strerror
            raise InputError(f"{self._section}.tls: cannot use {cert_file} and {key_file}: {reason}") from None
        return context


class _TlsConnection(HTTPConnection):
    socket: Any

    def communicate(self) -> bool:
        try:
            self.socket.do_handshake()
        except OSError as error:
            log.debug("a TLS handshake failed: %s", error)
            return False
        return bool(super().communicate())  # type: ignore[no-untyped-call]
