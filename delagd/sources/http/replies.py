"""Puts into words a reply that is not the answer to a search."""

from http.client import responses
from typing import Any

import msgspec

_START = 400


def reason(status: int, reply: bytes) -> str:
    """Of an error status, in the server's own words where it has any."""
    try:
        body: Any = msgspec.json.decode(reply)
        # Gateways such as Amazon's answer with a bare message.
        error = body.get("error") or body.get("message") or body["Message"]
        return _root_cause(error) if isinstance(error, dict) else str(error)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return describe_body(reply) if _is_markup(reply) else responses.get(status, "no reason given")


def describe_body(reply: bytes, server: str = "Elasticsearch or OpenSearch") -> str:
    """For a reply that is not the server's own. A page is never quoted, as it may hold anything."""
    if _is_markup(reply):
        return "an HTML page, as from a proxy or a login form"
    return f"a reply that is not from {server}, or is cut short" if reply else "an empty reply"


def _is_markup(reply: bytes) -> bool:
    return reply[:_START].lstrip().startswith(b"<")


def _root_cause(error: dict[str, Any]) -> str:
    """The outer reason is mostly just "all shards failed". For a shard without a node, only `caused_by` has one."""
    cause = (error.get("root_cause") or [error.get("caused_by") or error])[0]
    words = ": ".join(str(cause[key]) for key in ("type", "reason", "message") if cause.get(key))
    # The server goes on to recommend partial results, which is no choice that delagd offers.
    return words.partition(". Consider using `allow_partial_search_results`")[0]
