import json

import numpy as np
import pytest

import delagd

METHODS = ("default", "paper")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("times", "latency", "verdict"),
    [
        ({"a": []}, [], "no_requests"),
        ({"a": [1, 2]}, [50, 100], "no_violations"),
        ({"a": [1, 2]}, [101, 200], "only_violations"),
        ({"a": [7] * 200}, [50, 150] * 100, "no_pattern"),
        ({}, [50, 150] * 100, "no_pattern"),
    ],
)
def test_a_table_with_nothing_to_find_gets_a_plain_answer(times, latency, verdict, method):
    result = delagd.detect(times, latency, 100, method=method).to_dict()
    assert (result["verdict"], result["patterns"], result["f1"]) == (verdict, [], 0)
    assert json.loads(json.dumps(result, allow_nan=False)) == result


def test_the_result_has_the_public_shape():
    cart = np.tile([10.0, 11, 12, 13, 200], 100)
    result = delagd.detect({"cart:get": cart}, cart + 40, 100).to_dict()
    (pattern,) = result["patterns"]
    expected = {"slo_ms": 100, "requests": 500, "violations": 100, "precision": 1, "recall": 1, "f1": 1}
    assert result.items() >= expected.items()
    assert pattern.items() >= {"precision": 1, "recall": 1, "f1": 1, "impact": 0.2, "culprits": ["cart:get"]}.items()
    assert pattern["predicates"] == [{"rpc": "cart:get", "measure": "time", "min": 100, "max": None}]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": {"a": [1]}}, r"times\['a'\] has 1 values, but latency has 2"),
        ({"times": {"a": [1, -1]}}, r"times\['a'\]\[1\] is -1.0"),
        ({"times": {"a": [1, "slow"]}}, r"times\['a'\] must hold numbers"),
        ({"times": [[1, 2]]}, "times must map"),
        ({"latency": [1, np.nan]}, r"latency\[1\] is NaN"),
        ({"latency": [1, np.inf]}, r"latency\[1\] is inf"),
        ({"latency": [[1, 2]]}, "one value a request"),
        ({"slo_ms": "450ms"}, "slo_ms must be a number"),
        ({"slo_ms": np.nan}, "slo_ms must be a number"),
        ({"seed": 0.5}, "seed must be a whole number"),
        ({"method": "best"}, "method must be default or paper"),
    ],
)
def test_bad_input_names_the_argument(changes, message):
    with pytest.raises(ValueError, match=message):
        delagd.detect(**{"times": {"a": [1, 2]}, "latency": [1, 2], "slo_ms": 1} | changes)
