from dataclasses import replace
from datetime import timedelta

import pytest
from msgspec import structs

from delagd.config.classes import Objective
from delagd.model.results import Change
from delagd.web.class_health import headline, since, standing, worst_first
from tests.support.site import Outage, Requests, site_in


@pytest.mark.parametrize(
    ("sources", "expected", "line"),
    [
        ([], "waiting", "Waiting for the first run"),
        ([Requests()], "no_violations", "No slowdown found"),
        ([Requests(unexplained=0.005)], "few_violations", "No slowdown found"),
        ([Requests(unexplained=0.05)], "no_pattern", "No slowdown found"),
        ([Requests(unexplained=0.3)], "unexplained", "home is missing its SLO"),
        ([Requests(1)], "unexplained", "home is missing its SLO"),
        ([Requests(0.2)], "slowdown", "home is missing its SLO"),
        ([Requests(0.2), Requests()], "no_violations", "Nothing changed"),
        ([Requests(0.2), Requests(count=5)], "too_little_traffic", "No current answer for home"),
        ([Requests(), Outage()], "failing", "No current answer for home"),
        ([Outage(), Requests()], "no_violations", "No slowdown found"),
    ],
)
def test_a_class_stands_as_its_last_run_left_it(tmp_path, sources, expected, line):
    with site_in(tmp_path) as site:
        for source in sources:
            site.run(source)
        views = site.status.classes()
    assert (standing(views[0]), headline(views)) == (expected, line)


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
    ("violations", "cause", "more", "expected", "line"),
    [
        (20, "changed", {}, "slowdown", "home is missing its SLO"),
        (20, "usual", {}, "usual", "Nothing changed"),
        (20, "natural", {}, "usual", "No slowdown found"),
        (100, "usual", {}, "missing_slo", "home is missing its SLO"),
        (20, "usual", {"changes": True}, "changed", "home got slower"),
        (0, None, {"changes": True}, "changed", "home got slower"),
        (10, "plain", {"objective": "99%"}, "within_objective", "No slowdown found"),
        (11, "plain", {"objective": "99%"}, "slowdown", "home is missing its SLO"),
        (10, "changed", {"objective": "99%"}, "changed", "home got slower"),
        (11, "usual", {"objective": "99%"}, "missing_slo", "home is missing its SLO"),
        (11, None, {"objective": "99%"}, "missing_slo", "home is missing its SLO"),
        (150, None, {"objective": "99%"}, "unexplained", "home is missing its SLO"),
        (150, None, {"objective": "80%"}, "within_objective", "Nothing changed"),
    ],
)
def test_the_objective_and_the_baseline_decide_what_is_news(slow_cart, violations, cause, more, expected, line):
    view = amended(slow_cart, violations=violations, cause=cause, **more)
    assert (standing(view), headline([view])) == (expected, line)


def test_a_baseline_with_a_problem_never_reads_as_nothing_changed(slow_cart):
    view = amended(slow_cart, violations=0, cause=None)
    result = structs.replace(view.last_run.result, baseline_problem="The baseline is too small.")
    assert headline([view, replace(view, last_run=replace(view.last_run, result=result))]) == "No slowdown found"


def test_an_old_result_is_not_taken_for_good_news(tmp_path):
    with site_in(tmp_path) as site:
        site.run(Requests())
        site.now += timedelta(hours=2)
        assert standing(site.status.classes()[0]) == "stale"


def test_the_worst_class_comes_first_and_the_headline_names_every_trouble(tmp_path):
    with site_in(tmp_path, "fine", "down", "slow", "slower") as site:
        site.run(Requests(), Outage(), Requests(0.1), Requests(0.3))
        views = worst_first(site.status.classes())
    assert [view.settings.name for view in views] == ["slower", "slow", "down", "fine"]
    assert headline(views) == "slower and slow are missing their SLO; no current answer for down"


@pytest.mark.parametrize(
    ("shares", "windows", "words", "hour"),
    [
        ([0, 0.1, 0.1], 48, "Since", 10),
        ([0.1, 0.1, 0.4], 48, "Worse since", 11),
        ([0.4, 0.4, 0.1], 48, "Better since", 11),
        ([0.1, 0.1, 0], 48, "Last seen", 11),
        ([0.1, 0, 0, 0, 0.1], 48, "Back since", 13),
        ([0.1, 0, 0, 0, 0.1, 0.1, 0.1], 48, "Back since", 13),
        ([0.1, 0, 0, 0, 0.1, 0.1, 0.1], 2, "First seen", 9),
    ],
)
def test_a_slowdown_dates_from_the_start_of_its_window(tmp_path, shares, windows, words, hour):
    with site_in(tmp_path) as site:
        for share in shares:
            site.run(Requests(share))
        (view,) = site.status.classes(observations=windows)
    assert since(view, view.patterns[0]) == (words, site.now.replace(hour=hour, minute=0))
