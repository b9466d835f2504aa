"""Finds out what answers at a URL, for commands that are given nothing else."""

from pathlib import Path
from urllib.parse import unquote, urlsplit

from msgspec.structs import replace

from delagd.config.source import AuthSettings, ElasticsearchSettings, JaegerSettings, TlsSettings
from delagd.config.spans import SpanRules
from delagd.errors import DelagdError, InputError, RunError
from delagd.sources.cluster.client import Client
from delagd.sources.cluster.indices import span_indices
from delagd.sources.http.client import RefusedError
from delagd.sources.jaeger.api import JaegerApi

PASSWORD_VARIABLE = "DELAGD_PASSWORD"

_RETRIES = 2
"""Someone is waiting for the answer."""
_IN_PLACE_OF_KEYS = {
    "source.auth": (
        f"With --url, write https://USER@host:9200 and set {PASSWORD_VARIABLE}. "
        "For an API key or a token, put `source` in a file and pass that as --config."
    ),
    "source.tls.ca_file": "With --url, that is --ca-file.",
}


def recognise(url: str, ca_file: Path | None = None) -> ElasticsearchSettings | JaegerSettings:
    """Jaeger's query API, or a cluster with the index and the format of its spans."""
    try:
        jaeger = _addressed(url, TlsSettings(ca_file=ca_file and ca_file.absolute()))
    except ValueError as error:
        raise InputError(f"--url: {error}") from None
    try:
        if _is_jaeger(jaeger):
            return jaeger
        return _with_index(ElasticsearchSettings(urls=jaeger.urls, auth=jaeger.auth, tls=jaeger.tls))
    except DelagdError as error:
        hints = (hint for key, hint in _IN_PLACE_OF_KEYS.items() if key in str(error))
        error.args = ("\n".join((str(error), *hints)),)
        raise


def _addressed(url: str, tls: TlsSettings) -> JaegerSettings:
    """A user name alone takes its password from the environment, where no list of processes shows it."""
    settings, address = JaegerSettings(urls=(url,), tls=tls), urlsplit(url)
    if address.username and address.password is None:
        auth = AuthSettings(username=unquote(address.username), password_env=PASSWORD_VARIABLE)
        return replace(settings, urls=settings.public_urls, auth=auth)
    return settings


def _is_jaeger(settings: JaegerSettings) -> bool:
    with JaegerApi(replace(settings, retries=_RETRIES), SpanRules()) as api:
        try:
            api.services()
        except RefusedError as error:
            if error.status == 401:  # more tries could lock the account
                raise
            return False
    return True


def _with_index(settings: ElasticsearchSettings) -> ElasticsearchSettings:
    with Client(replace(settings, retries=_RETRIES)) as client:
        found = next(span_indices(client), None)
    if found is None:
        raise RunError(
            f"no index with spans was found at {settings.public_urls[0]}; "
            "if there is one, name it as source.index in a file and pass that as --config"
        )
    return replace(settings, index=found.pattern, format=found.format)
