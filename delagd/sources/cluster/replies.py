"""Puts into words a reply that is not the answer to a search."""

import re
from contextlib import suppress
from http.client import responses
from typing import Any

import msgspec

ADVICE = {
    401: "check the credentials in source.auth",
    403: "the account needs the `read` privilege on the indices, and on OpenSearch the permission to scroll",
    413: "lower source.page_size, so that a search names fewer traces",
    **dict.fromkeys((301, 302, 303, 307, 308), "redirects are not followed; put the final address in source.urls"),
}

_START = 400
_BLOCKED = re.compile(r"index \[([^\]]+)\] blocked by")


def reason(status: int, reply: bytes) -> str:
    """Of an error status, in the server's own words where it has any."""
    try:
        body: Any = msgspec.json.decode(reply)
        # Gateways such as Amazon's answer with a bare message.
        error = body.get("error") or body.get("message") or body["Message"]
        return _root_cause(error) if isinstance(error, dict) else str(error)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return describe_body(reply) if _is_markup(reply) else responses.get(status, "no reason given")


def unreadable_index(reply: bytes) -> str | None:
    """The first index that an error names as closed or blocked."""
    with suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
        error = msgspec.json.decode(reply)["error"]
        cause = (error.get("root_cause") or [error])[0]
        if cause["type"] == "index_closed_exception":
            return str(cause["index"])
        if cause["type"] == "cluster_block_exception" and (named := _BLOCKED.search(cause["reason"])):
            return named[1]
    return None


def describe_body(reply: bytes) -> str:
    """For a reply that is not the cluster's. A page is never quoted, as it may hold anything."""
    if _is_markup(reply):
        return "an HTML page, as from a proxy or a login form"
    return "a reply that is not from Elasticsearch or OpenSearch, or is cut short" if reply else "an empty reply"


def _is_markup(reply: bytes) -> bool:
    return reply[:_START].lstrip().startswith(b"<")


def _root_cause(error: dict[str, Any]) -> str:
    """The outer reason is mostly just "all shards failed". For a shard without a node, only `caused_by` has one."""
    cause = (error.get("root_cause") or [error.get("caused_by") or error])[0]
    words = ": ".join(str(cause[key]) for key in ("type", "reason") if cause.get(key))
    # The server goes on to recommend partial results, which is no choice that delagd offers.
    return words.partition(". Consider using `allow_partial_search_results`")[0]
