"""The connections to a server's nodes, with a limit on what one reply may unpack to."""

from typing import Any, NamedTuple

from elastic_transport import NodeConfig, Transport, Urllib3HttpNode
from elastic_transport.client_utils import url_to_node_config
from elasticsearch import Elasticsearch
from urllib3 import HTTPConnectionPool, HTTPHeaderDict

from delagd.config.source import ServerSettings, TlsSettings
from delagd.errors import InputError
from delagd.sources.http.tls import tls_context

LARGEST_REPLY = 256 << 20
_BLOCK = 1 << 20


class ReplyTooLargeError(ValueError):
    """The transport passes on a ValueError, where it would take another for a broken connection."""


def connect(settings: ServerSettings) -> Transport:
    """Credentials within a URL become a header of that node."""
    try:
        nodes = dict.fromkeys(url_to_node_config(url, use_default_ports_for_scheme=True) for url in settings.urls)
    except ValueError:
        raise InputError("source.urls: an entry is not a valid URL") from None
    secured = [_secured(node, settings.tls) if node.scheme == "https" else node for node in nodes]
    return Elasticsearch(secured, node_class=_LimitedNode).transport


def _secured(node: NodeConfig, tls: TlsSettings) -> NodeConfig:
    return node.replace(ssl_context=tls_context(tls), verify_certs=tls.verify, ssl_show_warn=False)


class _Reply(NamedTuple):
    status: int
    headers: HTTPHeaderDict
    data: bytes


class _LimitedPool:
    def __init__(self, pool: HTTPConnectionPool) -> None:
        self._pool, self.close = pool, pool.close

    def urlopen(self, method: str, path: str, **options: Any) -> _Reply:
        reply = self._pool.urlopen(method, path, preload_content=False, **options)
        blocks, size = [], 0
        while block := reply.read(_BLOCK, decode_content=True):
            blocks.append(block)
            size += len(block)
            if size > LARGEST_REPLY:
                reply.close()
                reply.release_conn()
                raise ReplyTooLargeError
        return _Reply(reply.status, reply.headers, b"".join(blocks))


class _LimitedNode(Urllib3HttpNode):
    def __init__(self, config: NodeConfig) -> None:
        super().__init__(config)
        self.pool = _LimitedPool(self.pool)  # type: ignore[assignment,arg-type]
