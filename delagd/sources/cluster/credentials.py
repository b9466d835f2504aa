"""Turns the settings into nodes and an Authorization header. Secrets are read at each use, so they can rotate."""

import os
import re
import ssl
from base64 import b64decode, b64encode
from pathlib import Path

from elastic_transport import NodeConfig
from elastic_transport.client_utils import url_to_node_config

from delagd.config.source import AuthSettings, ElasticsearchSettings, TlsSettings
from delagd.errors import InputError


def node_configs(settings: ElasticsearchSettings) -> list[NodeConfig]:
    """Credentials within a URL become a header of that node."""
    _check_files(settings.tls)
    nodes = []
    for url in dict.fromkeys(settings.urls):
        try:
            node = url_to_node_config(url, use_default_ports_for_scheme=True)
        except ValueError:
            raise InputError("source.urls: an entry is not a valid URL") from None
        if node.scheme == "https":
            node = node.replace(
                ca_certs=_text(settings.tls.ca_file),
                client_cert=_text(settings.tls.cert_file),
                client_key=_text(settings.tls.key_file),
                verify_certs=settings.tls.verify,
                ssl_show_warn=False,
            )
        nodes.append(node)
    return list(dict.fromkeys(nodes))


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


def _check_files(tls: TlsSettings) -> None:
    """Left to the first connection, a bad file would look like a network fault, and a locked key would prompt."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if tls.ca_file:
            context.load_verify_locations(tls.ca_file)
    except OSError as error:
        raise InputError(f"source.tls.ca_file: cannot load {tls.ca_file} as PEM: {error.strerror}") from None
    try:
        if tls.cert_file:
            context.load_cert_chain(tls.cert_file, tls.key_file, password="")
    except OSError as error:
        raise InputError(
            f"source.tls.cert_file: cannot load {tls.cert_file} with its key, as PEM without a passphrase: "
            f"{error.strerror}"
        ) from None


def _text(path: Path | None) -> str | None:
    return None if path is None else str(path)
