"""Stored patterns as JSON, for `delagd history` and the API."""

from collections.abc import Iterable
from typing import Any

import msgspec

from delagd.history.views import PatternView


def history_document(patterns: Iterable[PatternView]) -> dict[str, Any]:
    """Plain lists and dictionaries, with times in RFC 3339."""
    entries = [
        {
            "id": view.id,
            "class": view.request_class,
            "predicates": view.pattern.predicates,
            "description": view.pattern.description,
            "culprits": view.culprits,
            "changed": view.changed,
            "service": view.service,
            "target": view.target,
            "state": view.state,
            "first_seen": view.first_seen,
            "observations": view.observations,
        }
        for view in patterns
    ]
    return msgspec.json.decode(msgspec.json.encode({"patterns": entries}), type=dict[str, Any])
