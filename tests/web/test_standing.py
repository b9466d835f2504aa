from dataclasses import replace

import pytest
from msgspec import structs

from delagd.config.classes import Objective
from delagd.model.results import Change
from delagd.web.standing import standing
from tests.support.site import Outage, Requests, site_in


@pytest.mark.parametrize(
    ("sources", "expected"),
    [
        ([], "waiting"),
        ([Requests()], "no_violations"),
        ([Requests(unexplained=0.005)], "few_violations"),
        ([Requests(unexplained=0.05)], "no_pattern"),
        ([Requests(unexplained=0.3)], "unexplained"),
        ([Requests(0.2)], "slowdown"),
        ([Requests(0.2), Requests(count=5)], "too_little_traffic"),
        ([Requests(), Outage()], "failing"),
    ],
)
def test_a_class_stands_as_its_last_run_left_it(tmp_path, sources, expected):
    with site_in(tmp_path) as site:
        for source in sources:
            site.run(source)
        assert site.get("/api/v1/classes/home").json["standing"] == expected


@pytest.fixture(scope="module")
def slow_cart(tmp_path_factory):
    with site_in(tmp_path_factory.mktemp("history")) as site:
        site.run(Requests(0.2))
        return site.status.classes()[0]


def amended(view, *, violations, cause, objective=None, changes=False):
    """Of 1,000 requests. The cause is changed, usual, natural, or plain: the last two have no baseline."""
    (stored,) = view.patterns
    explanation = structs.replace(stored.pattern.explanation, natural=cause == "natural")
    pattern = structs.replace(
        stored.pattern, changed={"changed": True, "usual": False}.get(cause), explanation=explanation
    )
    change = Change(service="cart", rpc="cart:get", location="callee", baseline_ms=10, now_ms=40)
    result = structs.replace(
        view.last_run.result,
        requests=1000,
        violations=violations,
        changes=(change,) * changes,
        baseline_requests=0 if cause in ("natural", "plain") else 1000,
    )
    return replace(
        view,
        settings=structs.replace(view.settings, objective=objective and Objective.parse(objective)),
        last_run=replace(view.last_run, result=result),
        patterns=(replace(stored, pattern=pattern),) if cause else (),
    )


@pytest.mark.parametrize(
    ("violations", "cause", "more", "expected"),
    [
        (20, "changed", {}, "slowdown"),
        (20, "usual", {}, "usual"),
        (20, "natural", {}, "usual"),
        (100, "usual", {}, "missing_slo"),
        (20, "usual", {"changes": True}, "changed"),
        (0, None, {"changes": True}, "changed"),
        (10, "plain", {"objective": "99%"}, "within_objective"),
        (11, "plain", {"objective": "99%"}, "slowdown"),
        (10, "changed", {"objective": "99%"}, "changed"),
        (11, "usual", {"objective": "99%"}, "missing_slo"),
        (11, None, {"objective": "99%"}, "missing_slo"),
        (150, None, {"objective": "99%"}, "unexplained"),
        (150, None, {"objective": "80%"}, "within_objective"),
    ],
)
def test_the_objective_and_the_baseline_keep_their_say(slow_cart, violations, cause, more, expected):
    view = amended(slow_cart, violations=violations, cause=cause, **more)
    assert standing(view) == expected
