import pytest

from tests.support.results import HOSTILE
from tests.support.site import Outage, Requests, site_in


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with site_in(tmp_path_factory.mktemp("api"), "home", "GET /a b/", "idle") as filled:
        filled.run(Requests(0.2), Requests())
        filled.run(Requests(0.2), Requests(0.1, rpc=HOSTILE), Outage())
        yield filled


def test_classes_come_with_their_status_last_run_and_patterns(site):
    home, _, idle = site.get("/api/v1/classes").json["classes"]
    assert (home["name"], home["slo_ms"], home["status"]) == ("home", 450, "slowdown")
    assert home["standing"] == "missing_slo"
    assert home["last_run"]["window"] == {"start": "2026-03-07T10:00:00Z", "end": "2026-03-07T11:00:00Z"}
    assert home["last_run"]["result"]["violations"] == 80
    assert home["windows"][0] == {"window_end": "2026-03-07T10:00:00Z", "requests": 400, "violations": 80}
    assert [(each["state"], each["impact"], each["culprits"]) for each in home["patterns"]] == [
        ("known", 0.2, ["cart:get"])
    ]
    assert (idle["status"], idle["last_run"], idle["patterns"]) == ("failing", None, [])
    assert idle["last_failure"] == {"at": "2026-03-07T11:05:00Z", "message": "the cluster is unreachable"}


def test_a_class_is_found_by_any_name_and_keeps_its_rpcs_as_they_are(site):
    assert site.get("/api/v1/classes/GET%20%2Fa%20b%2F").json["patterns"][0]["culprits"] == [HOSTILE]


@pytest.mark.parametrize(
    ("query", "classes"),
    [
        ("", ["home", "GET /a b/"]),
        ("class=home", ["home"]),
        ("state=new&state=regressed", ["GET /a b/"]),
        ("class=idle", []),
    ],
)
def test_patterns_are_filtered_by_class_and_state(site, query, classes):
    assert [each["class"] for each in site.get(f"/api/v1/patterns?{query}").json["patterns"]] == classes


def test_a_list_has_the_windows_asked_for_and_one_pattern_has_all(site):
    listed = site.get("/api/v1/patterns?windows=1").json["patterns"][0]
    whole = site.get(f"/api/v1/patterns/{listed['id']}").json
    assert [each["state"] for each in listed["observations"]] == ["known"]
    assert [each["state"] for each in whole["observations"]] == ["new", "known"]
    assert whole["explanation"]["avoidable_violations"] == 80


@pytest.mark.parametrize("path", ["/api/v1", "/api/v1/"])
def test_the_index_lists_the_paths(site, path):
    assert "/api/v1/patterns/{id}" in site.get(path).json["paths"]


@pytest.mark.parametrize(
    ("method", "path", "status", "words"),
    [
        ("GET", "/api/v1/patterns/nope", 404, "no pattern nope"),
        ("GET", "/api/v1/patterns/%00%ff", 404, "no pattern"),
        ("GET", "/api/v1/classes/nope", 404, "no class nope"),
        ("GET", "/api/v1/patterns?class=nope", 404, "no class nope"),
        ("GET", "/api/v2/classes", 404, "not found"),
        ("GET", "/api/v1/patterns?state=bad", 400, "new, regressed"),
        ("GET", "/api/v1/patterns?stat=new", 400, "Unknown parameter stat"),
        ("GET", "/api/v1/classes?windows=-1", 400, "whole number"),
        ("GET", "/api/v1/classes?windows=many", 400, "whole number"),
        ("POST", "/api/v1/classes", 405, "not allowed"),
        ("DELETE", "/api/v1/patterns/nope", 405, "not allowed"),
    ],
)
def test_errors_are_json(site, method, path, status, words):
    response = site.app.test_client().open(path, method=method)
    assert response.status_code == response.json["error"]["status"] == status
    assert words in response.json["error"]["message"]
