from datetime import timedelta

import pytest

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
        ([Requests(0.2), Requests()], "no_violations", "No slowdown found"),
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
