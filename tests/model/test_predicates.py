import msgspec
import numpy as np
import pytest

from delagd.model.predicates import (
    AttributePredicate,
    CallsRange,
    Predicate,
    SelfTimeRange,
    TimeRange,
    describe,
    matching_rows,
)
from delagd.model.table import Attribute, RequestTable
from delagd.model.text import printable

TABLE = RequestTable(
    "web:GET /",
    np.full(5, 100.0),
    {"cart:get": np.array([0, 10, 20, 30, np.nan])},
    attributes={Attribute("cart", "version", "2"): np.array([1, 3], dtype=np.int32)},
)


@pytest.mark.parametrize(
    ("predicates", "rows"),
    [
        ([TimeRange("cart:get", 10, 30)], [1, 2]),
        ([TimeRange("cart:get", None, 20)], [0, 1]),
        ([TimeRange("cart:get", 20, None)], [2, 3]),
        ([TimeRange("never:called", None, 1)], [0, 1, 2, 3, 4]),
        ([TimeRange("never:called", 1, None)], []),
        ([TimeRange("cart:get", 20), AttributePredicate("cart", "version", "2")], [3]),
        ([AttributePredicate("cart", "version", "3")], []),
    ],
)
def test_a_range_is_closed_below_and_an_unknown_value_is_in_none(predicates, rows):
    assert np.flatnonzero(matching_rows(predicates, TABLE)).tolist() == rows


def test_predicates_in_words():
    predicates = [SelfTimeRange("a:x", 1.5, 40), CallsRange("b:y", 8), AttributePredicate("b", "pod", "b-1")]
    assert describe(predicates) == "a:x self time 1.5 to 40 ms and b:y calls ≥ 8 and b pod = b-1"


@pytest.mark.parametrize(
    "document",
    [
        {"measure": "time", "rpc": "cart:get", "min": 39.0, "max": None},
        {"measure": "calls", "rpc": "db:query", "min": None, "max": 4.0},
        {"measure": "attribute", "service": "cart", "key": "version", "value": "2.3"},
    ],
)
def test_the_public_json_form_is_read_and_written(document):
    assert msgspec.to_builtins(msgspec.convert(document, Predicate)) == document


def test_text_cannot_steer_a_terminal():
    assert printable("é\x1b[2J\n\u202e") == r"é\x1b[2J\n\u202e"
