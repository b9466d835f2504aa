import pytest

from delagd.config.classes import Objective, RequestClass
from delagd.config.loader import load_settings
from delagd.config.spans import RootSelector
from delagd.errors import InputError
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


def load_class(folder, keys):
    path = folder / "delagd.yaml"
    path.write_text(
        "source: {type: files, paths: [spans.json]}\n"
        f"classes:\n  - {{name: home, root: {{service: web, operation: GET /}}, slo: 1s, {keys}}}\n"
    )
    return load_settings(path).classes[0]


@pytest.mark.parametrize(("written", "share"), [("99%", 0.99), ("99.9%", 0.999), ("57%", 0.57), ("99.9999%", 0.999999)])
def test_an_objective_is_a_share_that_prints_as_it_was_written(tmp_path, written, share):
    objective = load_class(tmp_path, f"objective: {written}").objective

    assert (objective, f"{objective}") == (share, written)


@pytest.mark.parametrize("written", ["0.99", "99", "100%", "0%", "-1%", "120%", "nan%", "p99"])
def test_what_is_no_objective_is_refused_with_its_line(tmp_path, written):
    with pytest.raises(InputError, match=r"yaml:3: classes\[0\].objective: .* write a percentage between 0% and 100%"):
        load_class(tmp_path, f"objective: {written}")


@pytest.mark.parametrize(("violations", "requests", "missed"), [(1, 1000, False), (2, 1000, True), (0, 0, False)])
def test_exactly_on_the_objective_is_within_it(violations, requests, missed):
    assert Objective.parse("99.9%").is_missed(violations, requests) is missed


def test_a_label_that_was_free_in_the_first_release_stays_valid(tmp_path):
    assert load_class(tmp_path, "labels: {culprit_service: web}").labels == {"culprit_service": "web"}
