import pytest

from delagd.config.classes import RequestClass
from delagd.config.spans import RootSelector
from delagd.model.duration import Duration


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"name": " "}, "name must be"),
        ({"name": "two\nlines"}, "name must be"),
        ({"name": "my\xa0home"}, r"holds .\\xa0. NO-BREAK SPACE"),
        ({"slo": Duration()}, "slo must be longer"),
        ({"labels": {"my-team": "a"}}, "not a Prometheus label name"),
        ({"labels": {"__name__": "a"}}, "not a Prometheus label name"),
        ({"labels": {"pattern_id": "a"}}, "set by delagd"),
    ],
)
def test_a_class_that_could_not_be_exported_is_refused(keys, message):
    sound = {"name": "home", "root": RootSelector(service="web", operation="GET /"), "slo": Duration(seconds=1)}

    with pytest.raises(ValueError, match=message):
        RequestClass(**sound | keys)
