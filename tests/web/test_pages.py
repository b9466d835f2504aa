from datetime import timedelta

import pytest

from delagd.web.server import serving
from tests.support.browser import chromium, overflowing, visiting
from tests.support.results import HOSTILE, LONG
from tests.support.site import Outage, Requests, site_in


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def site(tmp_path):
    with site_in(tmp_path) as empty:
        yield empty


def test_the_first_row_says_which_class_why_and_since_when_and_leads_to_the_evidence(browser, tmp_path):
    with site_in(tmp_path, "fine", "home") as site, serving(site.app, site.status.settings.web) as url:
        for share in (0, 0.2, 0.2):
            site.run(Requests(), Requests(share))
        with visiting(browser, url) as page:
            row = page.locator(".classes tbody tr").first
            assert page.inner_text("h1") == "cart got slower"
            assert "20% over 450 ms" in row.inner_text()
            assert "20% of requests, since 2 h ago" in row.inner_text()
            assert "Since 7 Mar 10:00 UTC (2 h ago)" in page.inner_text(".pattern")
            row.get_by_role("link", name="cart:get").click()
            assert page.locator(".trend").first.locator("title").all_text_contents() == [
                "Window to 7 Mar 11:00 UTC: 20%, new",
                "Window to 7 Mar 12:00 UTC: 20%, known",
            ]
            assert page.inner_text("tr.culprit b") == "cart:get"
            assert page.get_attribute(".examples a", "href").startswith("http://127.0.0.1:1/trace/0000")
            page.get_by_role("link", name="All classes").click()
            assert page.url == f"{url}/"


@pytest.mark.parametrize("width", [340, 1280])
def test_hostile_and_long_names_stay_text_and_fit_the_window(browser, tmp_path, width):
    names = ['"><img src=x> #a?b', "n" * 200, "down"]
    with site_in(tmp_path, *names) as site, serving(site.app, site.status.settings.web) as url:
        site.run(Requests(0.3, rpc=HOSTILE), Requests(0.2, rpc=LONG), Outage(HOSTILE + LONG))
        with visiting(browser, f"{url}/patterns/{site.first_pattern()}", width=width) as page:
            assert (overflowing(page), page.locator("script, img").count()) == ([], 0)
            assert "<script>alert(1)</script>" in page.title()
            page.get_by_role("link", name=names[0]).click()
            assert page.inner_text(":target h2") == names[0]
            assert (overflowing(page), page.locator("script, img").count()) == ([], 0)


@pytest.mark.parametrize(
    ("sources", "words"),
    [
        ([], "No run has finished yet"),
        ([Outage()], "The last run failed</b> (0 s ago): the cluster is unreachable"),
        ([Requests(0.2), Outage(), Outage()], "from the window that ended 2 h ago"),
        ([Requests(count=0)], "0 requests in the last window"),
        ([Requests(0.2), Requests(count=7)], "Patterns keep the state that they had"),
        ([Requests()], "No violations: 400 requests"),
        ([Requests(1)], "Nothing but violations"),
        ([Requests(unexplained=0.3)], "No pattern explains them"),
        ([Requests(0.2), Requests()], "It has stopped"),
        ([Requests(0.2), *[Requests()] * 3], "Last seen 7 Mar 10:00 UTC"),
    ],
)
def test_each_state_is_explained_on_the_overview_and_on_its_patterns_pages(site, sources, words):
    for source in sources:
        site.run(source)
    paths = ["/", *(f"/patterns/{pattern.id}" for pattern in site.status.classes()[0].patterns)]
    assert [words in site.get(path).text for path in paths] == [True] * len(paths)


@pytest.mark.parametrize(("unexplained", "said"), [(0.2, True), (0.005, False)])
def test_a_pattern_does_not_hide_the_violations_that_it_leaves_unexplained(site, unexplained, said):
    site.run(Requests(0.2, unexplained=unexplained))
    page = site.get("/").text
    assert "cart:get" in page
    assert ["of the violations are unexplained" in page, "of all requests</summary>" in page] == [said, said]


def test_a_pattern_that_has_stopped_still_says_what_it_was(site):
    site.run(Requests(0.2))
    sentence = site.status.classes()[0].patterns[0].pattern.explanation.summary
    site.run(Requests())
    assert sentence in site.get(f"/patterns/{site.first_pattern()}").text.partition("when it was last seen")[2]


def test_an_old_result_says_how_old_it_is(site):
    site.run(Requests(0.2))
    site.now += timedelta(days=3)
    assert "Out of date.</b> What follows is from the window that ended 3 days ago" in site.get("/").text


def test_the_page_reloads_itself_only_until_the_first_run(site):
    assert 'http-equiv="refresh"' in site.get("/").text
    site.run(Requests())
    assert 'http-equiv="refresh"' not in site.get("/").text


def test_a_link_to_a_pattern_that_is_gone_leads_back_to_the_overview(site):
    response = site.get("/patterns/<b>")
    assert response.status_code == 404
    assert "There is no pattern &lt;b&gt;." in response.text
    assert '<a href="../">See all classes' in response.text


@pytest.mark.parametrize("path", ["/", "/nowhere", "/api/v1/classes"])
def test_nothing_may_be_loaded_run_or_framed(site, path):
    policy = site.get(path).headers["Content-Security-Policy"]
    assert policy.startswith("default-src 'none';")
    assert policy.endswith("frame-ancestors 'none'")
    assert "unsafe" not in policy


@pytest.mark.parametrize(("path", "kind"), [("/", "text/html"), ("/api/v1/classes", "application/json")])
def test_an_unreadable_history_is_said_to_be_so(site, path, kind):
    site.status.history.path.unlink()
    response = site.get(path)
    assert (response.status_code, response.mimetype) == (503, kind)
    assert "the history file" in response.text
