"""What a cluster's refusals mean."""

import re
from contextlib import suppress

import msgspec

from delagd.config.source import ElasticsearchSettings
from delagd.sources.http.client import HttpClient, RefusedError, TransientError

__all__ = ["Client", "RefusedError", "TransientError", "UnreadableError"]

_BLOCKED = re.compile(r"index \[([^\]]+)\] blocked by")
_PRIVILEGES = "the account needs the `read` privilege on the indices, and on OpenSearch the permission to scroll"
_AWS_ACTIONS = "on AWS, its policy must allow es:ESHttpGet, es:ESHttpPost and es:ESHttpDelete"


class UnreadableError(RefusedError):
    """One of the indices is closed, or blocked for reading."""

    def __init__(self, message: str, status: int, index: str) -> None:
        super().__init__(message, status)
        self.index = index

    def __reduce__(self) -> tuple[type, tuple[str, int, str]]:
        return type(self), (str(self), self.status, self.index)


class Client(HttpClient[ElasticsearchSettings]):
    def _refusal(self, message: str, status: int, reply: bytes) -> RefusedError:
        if index := _unreadable_index(reply):
            message = f"the index {self.quote(index)} is closed or blocked for reading: {message}"
            return UnreadableError(message, status, index)
        if status == 403:
            message += f"; {_PRIVILEGES}; {_AWS_ACTIONS}" if self.settings.auth.aws else f"; {_PRIVILEGES}"
        return super()._refusal(message, status, reply)


def _unreadable_index(reply: bytes) -> str | None:
    """The first index that an error names as closed or blocked."""
    with suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
        error = msgspec.json.decode(reply)["error"]
        cause = (error.get("root_cause") or [error])[0]
        if cause["type"] == "index_closed_exception":
            return str(cause["index"])
        if cause["type"] == "cluster_block_exception" and (named := _BLOCKED.search(cause["reason"])):
            return named[1]
    return None
