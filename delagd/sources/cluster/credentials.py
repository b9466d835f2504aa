"""Turns the settings into nodes and an Authorization header. Secrets are read at each use, so they can rotate."""

import os
import re
from base64 import b64decode, b64encode
from pathlib import Path

from elastic_transport import NodeConfig
from elastic_transport.client_utils import url_to_node_config

from delagd.config.source import AuthSettings, ElasticsearchSettings, TlsSettings
from delagd.errors import InputError
from delagd.sources.cluster.tls import tls_context


def node_configs(settings: ElasticsearchSettings) -> list[NodeConfig]:
    """Credentials within a URL become a header of that node."""
    nodes = []
    for url in dict.fromkeys(settings.urls):
        try:
            node = url_to_node_config(url, use_default_ports_for_scheme=True)
        except ValueError:
            raise InputError("source.urls: an entry is not a valid URL") from None
        nodes.append(node)
    return [_secured(node, settings.tls) if node.scheme == "https" else node for node in dict.fromkeys(nodes)]


def _secured(node: NodeConfig, tls: TlsSettings) -> NodeConfig:
    return node.replace(ssl_context=tls_context(tls), verify_certs=tls.verify, ssl_show_warn=False)


def authorization(auth: AuthSettings) -> str | None:
    if password := _secret("password", auth.password_env, auth.password_file):
        return f"Basic {_encoded(f'{auth.username}:{password}')}"
    if key := _secret("api_key", auth.api_key_env, auth.api_key_file):
        return _header("ApiKey", _encoded(key) if ":" in key else key)
    if token := _secret("bearer_token", auth.bearer_token_env, auth.bearer_token_file):
        return _header("Bearer", token)
    return None


def redact(text: str, header: str | None) -> str:
    """Removes the secret of an Authorization header from a server's words: some proxies echo the request."""
    if header is None:
        return text
    token = header.partition(" ")[2]
    text = text.replace(token, "***")
    try:
        secret = b64decode(token).decode().partition(":")[2]
    except ValueError:
        return text
    return text.replace(secret, "***") if secret else text


def _secret(kind: str, variable: str | None, path: Path | None) -> str | None:
    if variable is not None:
        # Not named in the message: a secret typed here by mistake can look like a name.
        secret, lack = os.environ.get(variable, ""), f"{kind}_env: that environment variable is not set, or empty"
    elif path is not None:
        try:
            secret, lack = path.read_text(encoding="utf-8-sig"), f"{kind}_file: {path} is empty"
        except OSError as error:
            raise InputError(f"source.auth.{kind}_file: cannot read {path}: {error.strerror}") from None
        except UnicodeError:
            raise InputError(f"source.auth.{kind}_file: {path} is not UTF-8 text") from None
    else:
        return None
    if not secret.strip():
        raise InputError(f"source.auth.{lack}")
    return secret.strip("\r\n") if kind == "password" else secret.strip()


def _encoded(text: str) -> str:
    return b64encode(text.encode(errors="surrogateescape")).decode()


def _header(scheme: str, token: str) -> str:
    # The HTTP library would refuse it too, but with the value in its message.
    if not re.fullmatch(r"[!-~]+", token):
        raise InputError("source.auth: the key or token must be one line of ASCII without spaces")
    return f"{scheme} {token}"
