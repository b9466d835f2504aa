"""The few query clauses that delagd uses. Every version of both servers has them."""

import re
from collections.abc import Iterable
from typing import Any

Query = dict[str, Any]

_MOST_WORDS = 50
"""Each becomes a clause or a few, of the 1,024 that a server allows."""


def all_of(*clauses: Query) -> Query:
    if not clauses:
        return {"match_all": {}}
    # With query rewriting on, OpenSearch from 3.3 turns "any of these terms" in a filter into "all of them", and merges
    # filters on one field into "either". It does not look inside a `constant_score`.
    guarded = [{"constant_score": {"filter": clause}} if "terms" in clause else clause for clause in clauses]
    return clauses[0] if len(clauses) == 1 else {"bool": {"filter": guarded}}


def any_of(*clauses: Query) -> Query:
    return clauses[0] if len(clauses) == 1 else {"bool": {"should": list(clauses), "minimum_should_match": 1}}


def none_of(*clauses: Query) -> Query:
    return {"bool": {"must_not": list(clauses)}}


def shuffled(query: Query) -> Query:
    """Its first hits are a random sample, and the same one while the index stays the same."""
    order = {"random_score": {"seed": 1, "field": "_seq_no"}, "boost_mode": "replace"}
    return {"function_score": {"query": {"constant_score": {"filter": query}}, **order}}


def exists(field: str) -> Query:
    return {"exists": {"field": field}}


def terms(field: str, values: Iterable[str]) -> Query:
    return {"terms": {field: sorted(set(values))}}


def exactly(fields: Iterable[str], values: Iterable[str]) -> Query:
    wanted = set(values)
    return any_of(*(terms(field, wanted) for field in _with_keywords(fields)))


def surely(fields: Iterable[str], values: Iterable[str]) -> Query:
    """Like `exactly`, but never true of another value, and so fit for excluding.

    In a field of text, the term `get` is also in `get /cart`. Only there does a `match` split what it is given.
    """
    wanted = list(values)
    lone = [value for value in wanted if value == value.lower() and len(value.split()) == 1]
    words = lone[:_MOST_WORDS]
    plain = set(wanted).difference(lone[_MOST_WORDS:])

    def within(field: str) -> Query:
        split = [none_of({"match": {field: " ".join([*words, ","])}})] if words else []
        return any_of(all_of(terms(field, plain), *split), terms(f"{field}.keyword", wanted))

    return any_of(*map(within, fields))


def shaped_like(fields: Iterable[str], pieces: Iterable[str]) -> Query:
    """The pieces in their order, with anything between them. A character that is special there matches any."""
    value = "*".join(re.sub(r"[*?\\]", "?", piece) for piece in pieces)
    return any_of(*({"wildcard": {field: {"value": value}}} for field in _with_keywords(fields)))


def nested(path: str, clause: Query) -> Query:
    return {"nested": {"path": path, "query": clause, "ignore_unmapped": True}}


def _with_keywords(fields: Iterable[str]) -> list[str]:
    """An index made without its template holds strings as text, and their exact form in a `.keyword` beside it."""
    return [name for field in fields for name in (field, f"{field}.keyword")]
