"""The few query clauses that delagd uses. Every version of both servers has them."""

import re
from collections.abc import Iterable
from typing import Any

Query = dict[str, Any]


def all_of(*clauses: Query) -> Query:
    return clauses[0] if len(clauses) == 1 else {"bool": {"filter": list(clauses)}}


def any_of(*clauses: Query) -> Query:
    return clauses[0] if len(clauses) == 1 else {"bool": {"should": list(clauses), "minimum_should_match": 1}}


def none_of(*clauses: Query) -> Query:
    return {"bool": {"must_not": list(clauses)}}


def exists(field: str) -> Query:
    return {"exists": {"field": field}}


def terms(field: str, values: Iterable[str]) -> Query:
    return {"terms": {field: sorted(set(values))}}


def exactly(fields: Iterable[str], values: Iterable[str]) -> Query:
    wanted = set(values)
    return any_of(*(terms(field, wanted) for field in _with_keywords(fields)))


def shaped_like(fields: Iterable[str], pieces: Iterable[str]) -> Query:
    """The pieces in their order, with anything between them. A character that is special there matches any."""
    value = "*".join(re.sub(r"[*?\\]", "?", piece) for piece in pieces)
    return any_of(*({"wildcard": {field: {"value": value}}} for field in _with_keywords(fields)))


def nested(path: str, clause: Query) -> Query:
    return {"nested": {"path": path, "query": clause, "ignore_unmapped": True}}


def _with_keywords(fields: Iterable[str]) -> list[str]:
    """An index made without its template holds strings as text, and their exact form in a `.keyword` beside it."""
    return [name for field in fields for name in (field, f"{field}.keyword")]
