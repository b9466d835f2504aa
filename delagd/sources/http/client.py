"""One exchange, what its failure means, and how often to try again."""

import logging
import time
from collections import Counter
from collections.abc import Callable
from http.client import BadStatusLine
from ssl import SSLEOFError
from typing import Generic, Self, TypeVar

import msgspec
from elastic_transport import ConnectionTimeout, HttpHeaders, TransportError
from tenacity import (
    RetryCallState,
    RetryError,
    Retrying,
    retry_if_exception,
    stop_after_attempt,
    wait_exponential,
    wait_random,
)

from delagd.config.source import SEARCH_IN_DOCUMENTS, AwsSettings, ServerSettings
from delagd.errors import InputError, RunError
from delagd.model.text import printable
from delagd.sources.http.credentials import authorization, secrets_in
from delagd.sources.http.nodes import LARGEST_REPLY, ReplyTooLargeError, connect
from delagd.sources.http.replies import reason

log = logging.getLogger(__name__)

Answer = TypeVar("Answer")
Settings = TypeVar("Settings", bound=ServerSettings)

_BACKOFF = wait_exponential(multiplier=0.25, max=10) + wait_random(0, 0.25)
_BUSY = (429, 503)
_LONGEST_RETRY_AFTER = 30
_LONGEST_REASON = 400
_SMALLER_PAGES = "lower source.page_size"
_ADVICE = {
    401: "check the credentials in source.auth",
    413: f"{_SMALLER_PAGES}, so that a search names fewer traces",
    **dict.fromkeys((301, 302, 303, 307, 308), "redirects are not followed; put the final address in source.urls"),
}


class TransientError(RunError):
    """A failure that may pass. `status` is None when no whole HTTP answer came."""

    def __init__(self, message: str, status: int | None = None, retry_after: float = 0) -> None:
        super().__init__(message)
        self.status = status
        self.retry_after = retry_after


class RefusedError(RunError):
    """The server understood the request and would refuse it again."""

    def __init__(self, message: str, status: int = 400) -> None:
        super().__init__(message)
        self.status = status


class HttpClient(Generic[Settings]):
    """Talks to the nodes directly, in plain JSON: the package's API methods refuse OpenSearch and other versions."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._sign = _signer(settings.auth.aws) if settings.auth.aws else None
        self._transport = connect(settings)
        self._secrets: list[str] = []
        self.last_url = settings.public_urls[0]
        """Of the node that was asked last."""
        self.cost = Counter(searches=0, documents=0, bytes=0)
        """What was asked of the server, failed attempts included. Bytes are those of the answers, unpacked."""
        self._asked_at = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._transport.close()

    def send(self, method: str, path: str, body: object = None, timeout: float | None = None) -> bytes:
        """One attempt, on the next live node."""
        nodes = self._transport.node_pool
        node = nodes.get()
        self.last_url = node.base_url
        content = None if body is None else msgspec.json.encode(body)
        headers = self._headers(method, node.base_url + path, content)
        self._secrets = secrets_in(HttpHeaders({**node.headers, **headers}))
        self.cost["searches"] += method == "POST"
        self._asked_at = time.monotonic()
        try:
            seconds = timeout or self.settings.timeout.total_seconds()
            meta, reply = node.perform_request(method, path, body=content, headers=headers, request_timeout=seconds)
        except ReplyTooLargeError:
            size = f"over {LARGEST_REPLY >> 20} MiB unpacked"
            raise RefusedError(f"the reply of {node.base_url} is too large, {size}; {_SMALLER_PAGES}", 413) from None
        except TransportError as error:
            if len(nodes) > 1:
                nodes.mark_dead(node)
            raise self._connection_failure(node.base_url, error) from None
        nodes.mark_live(node)
        self.cost["bytes"] += len(reply)
        if meta.status == 200:
            return reply
        message = f"{node.base_url} answered HTTP {meta.status}: {self.quote(reason(meta.status, reply))}"
        if meta.status in (408, 429) or (meta.status >= 500 and meta.status != 501):
            asked = meta.headers.get("retry-after") or ""
            raise TransientError(message, meta.status, float(asked) if asked.isdecimal() else 0)
        raise self._refusal(message, meta.status, reply)

    def _headers(self, method: str, url: str, content: bytes | None) -> HttpHeaders:
        headers = HttpHeaders({"accept": "application/json", "accept-encoding": "gzip"})
        if content is not None:
            headers["content-type"] = "application/json"
        if credential := authorization(self.settings.auth):
            headers["authorization"] = credential
        if self._sign:
            headers.update(self._sign(method, url, content))
        return headers

    def _refusal(self, message: str, status: int, reply: bytes) -> RefusedError:
        return RefusedError("; ".join(filter(None, (message, _ADVICE.get(status)))), status)

    def received(self, documents: int) -> None:
        """Counts those of the last answer, and waits until the operator's rate has allowed for them."""
        self.cost["documents"] += documents
        if rate := self.settings.max_documents_per_second:
            time.sleep(max(0, self._asked_at + max(documents, SEARCH_IN_DOCUMENTS) / rate - time.monotonic()))

    def retrying(self, attempt: Callable[[], Answer], retries: int | None = None) -> Answer:
        """Repeats `attempt` after each TransientError, with growing pauses, and then fails for good."""
        retries = self.settings.retries if retries is None else min(retries, self.settings.retries)
        return self._repeat(attempt, retries, lambda error: isinstance(error, TransientError))

    def while_busy(self, attempt: Callable[[], Answer]) -> Answer:
        """Like `retrying`, but only while the server turns the request away without doing its work."""
        return self._repeat(
            attempt, self.settings.retries, lambda error: isinstance(error, TransientError) and error.status in _BUSY
        )

    def _repeat(self, attempt: Callable[[], Answer], retries: int, after: Callable[[BaseException], bool]) -> Answer:
        try:
            return Retrying(
                stop=stop_after_attempt(retries + 1),
                wait=_pause,
                retry=retry_if_exception(after),
                before_sleep=_log_retry,
            )(attempt)
        except RetryError as failure:
            tries = f" (tried {retries + 1} times)" if retries else ""
            raise RunError(f"{failure.last_attempt.exception()}{tries}") from None

    def quote(self, words: str) -> str:
        """A server's words, made fit for a message."""
        for secret in self._secrets:
            words = words.replace(secret, "***")
        return printable(words[:_LONGEST_REASON])

    def _connection_failure(self, url: str, error: TransportError) -> RunError:
        if isinstance(error, ConnectionTimeout):
            return TransientError(f"{url} did not answer within {self.settings.timeout} (source.timeout)")
        cause: BaseException = error
        while deeper := cause.__cause__ or next((arg for arg in cause.args if isinstance(arg, Exception)), None):
            cause = deeper
        words = self.quote(str(cause) or type(cause).__name__)
        if "CERTIFICATE_VERIFY_FAILED" in words:
            return RunError(
                f"the certificate of {url} is not trusted: {words}; for a private CA set source.tls.ca_file"
            )
        if "WRONG_VERSION_NUMBER" in words or "RECORD_LAYER_FAILURE" in words:
            return RunError(f"{url} does not speak TLS; try http://")
        return TransientError(f"the connection to {url} failed: {words}{_other_scheme(url, cause)}")


def _signer(settings: AwsSettings) -> Callable[[str, str, bytes | None], dict[str, str]]:
    try:
        from delagd.sources.http.aws import Signer
    except ImportError:
        raise InputError("source.auth.aws needs botocore: pip install 'delagd[aws]'") from None
    return Signer(settings).headers


def _other_scheme(url: str, cause: BaseException) -> str:
    """Addressed in the wrong one, a server may just hang up."""
    if url.startswith("http:") and isinstance(cause, ConnectionResetError | BadStatusLine):
        return "; if it expects TLS, write https://"
    return "; if it has no TLS, write http://" if isinstance(cause, SSLEOFError) else ""


def _pause(state: RetryCallState) -> float:
    error = state.outcome and state.outcome.exception()
    asked = error.retry_after if isinstance(error, TransientError) else 0
    return max(_BACKOFF(state), min(asked, _LONGEST_RETRY_AFTER))


def _log_retry(state: RetryCallState) -> None:
    log.info("%s; trying again in %.1f s", state.outcome and state.outcome.exception(), state.upcoming_sleep)
