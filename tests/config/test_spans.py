import pytest

from delagd.config.spans import Rewrite, RootSelector, SpanRules


@pytest.mark.parametrize(
    ("section", "values", "message"),
    [
        (RootSelector, {"service": " "}, "service is empty"),
        (RootSelector, {"service": "a", "operation": "b", "operation_pattern": "b"}, "keep one of them"),
        (RootSelector, {"service": "a", "operation_pattern": "("}, "operation_pattern is not a regular expression"),
        (RootSelector, {"service": "a", "tags": {str(n): "x" for n in range(17)}}, "at most 16"),
        (Rewrite, {"pattern": "a{99999999999}", "replacement": ""}, "pattern is not a regular expression"),
        (Rewrite, {"pattern": "a", "replacement": r"\1"}, "replacement does not fit"),
        (Rewrite, {"pattern": "a", "replacement": r"\g<name>"}, "replacement does not fit"),
        (SpanRules, {"attributes": tuple(map(str, range(33)))}, "at most 32"),
        (SpanRules, {"attributes": ("a\0b",)}, "not printable"),
    ],
)
def test_a_bad_setting_is_named(section, values, message):
    with pytest.raises(ValueError, match=message):
        section(**values)


def test_a_tag_that_is_asked_for_by_name_is_not_hidden_by_a_default_one():
    keys = SpanRules(attributes=("k8s.node.name",)).attribute_keys
    assert [each for each in keys if "k8s.node.name" in each] == [("k8s.node.name",)]
