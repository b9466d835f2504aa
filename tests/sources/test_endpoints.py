"""Which endpoints a window shows, and which requests their automatic classes get."""

import random
from string import ascii_lowercase

import pytest

from delagd.config.classes import AutomaticClass
from delagd.config.spans import RootSelector, SpanRules
from delagd.model.duration import Duration
from tests.support.reads import SLO_MS, WINDOW, from_files, request_class, span

SYLLABLES = [consonant + vowel for consonant in "bdklmnrst" for vowel in "aeio"]
WORDS = [first + second + "n" for first in SYLLABLES for second in SYLLABLES]
"""Nothing in their spelling marks them as ids."""


def automatic(operation):
    root = RootSelector(service="web", operation=operation)
    return AutomaticClass(name=f"web:{operation}", root=root, slo=Duration(milliseconds=SLO_MS))


@pytest.fixture
def read(tmp_path):
    def read(operations, classes=(), *, beside=(), rules=None, **fields):
        spans = [span(n, 1, rpc=f"web:{each}", **fields) for n, each in enumerate(operations, 1)]
        return from_files(tmp_path, spans, rules=rules).read(WINDOW, classes, endpoints=True, beside=beside)

    return read


def seen(read):
    return {each.root.operation: each.requests for each in read.endpoints}


def test_endpoints_are_what_listed_classes_leave_with_the_busiest_first(read):
    operations = ["GET /"] * 9 + ["GET /a", "GET /b", "GET /b"]

    assert list(seen(read(operations, [request_class()])).items()) == [("GET /b", 2), ("GET /a", 1)]
    assert list(seen(read(operations, beside=[request_class()]))) == ["GET /b", "GET /a"]


def test_an_automatic_class_does_not_get_the_requests_of_a_listed_one_that_is_not_read(read):
    assert len(read(["GET /"], [automatic("GET /")]).readings["web:GET /"].table) == 1
    assert len(read(["GET /"], [automatic("GET /")], beside=[request_class()]).readings["web:GET /"].table) == 0


@pytest.mark.parametrize("seed", range(3))
def test_random_ids_that_their_spelling_does_not_give_away_join_their_siblings(read, seed):
    draw = random.Random(seed)
    ids = ["".join(draw.choices(ascii_lowercase + "0123456789", k=10)) for _ in range(497)] + WORDS[:3]
    operations = [f"GET /orders/{each}/items" for each in ids]

    result = read(operations, [automatic("GET /orders/{id}/items")])

    (reading,) = result.readings.values()
    assert seen(read(operations)) == seen(result) == {"GET /orders/{id}/items": 500}
    assert (reading.table.root, len(reading.table)) == ("web:GET /orders/{id}/items", 500)


@pytest.mark.parametrize(("names", "each"), [(15, 1), (500, 1), (500, 4)])
def test_names_of_users_are_ids_and_a_busy_word_beside_them_is_an_endpoint(read, names, each):
    operations = [f"GET /users/{word}" for word in WORDS[:names]] * each + ["GET /users/me"] * 40

    assert seen(read(operations)) == {"GET /users/{id}": names * each, "GET /users/me": 40}


def test_each_place_of_a_path_is_judged(read):
    operations = [f"GET /{WORDS[n]}/repos/{WORDS[-n - 1]}" for n in range(40)]

    assert seen(read(operations)) == {"GET /{id}/repos/{id}": 40}


@pytest.mark.parametrize(
    ("shape", "names", "each"),
    [("GET /{}", 200, 2), ("GET /{}", 300, 11), ("GET /{}", 14, 1), ("shop.v1.Cart/{}", 300, 1), ("job {}", 300, 1)],
)
def test_many_real_endpoints_stay_apart(read, shape, names, each):
    assert len(seen(read([shape.format(word) for word in WORDS[:names]] * each))) == names


def test_a_name_that_is_its_span_s_route_is_never_folded(tmp_path):
    spans = [span(n, 1, rpc=f"web:GET /{word}", tag={"http@route": f"/{word}"}) for n, word in enumerate(WORDS[:50], 1)]

    assert len(from_files(tmp_path, spans).read(WINDOW, [], endpoints=True).endpoints) == 50


def test_nothing_is_folded_without_fold_ids(read):
    assert len(seen(read([f"GET /users/{word}" for word in WORDS[:50]], rules=SpanRules(fold_ids=False)))) == 50


def test_known_endpoints_tell_where_ids_stand_in_a_quiet_window_and_keep_their_own_requests(read):
    known = [automatic("GET /users/{id}"), automatic("GET /users/me")]

    result = read(["GET /users/ada", "GET /users/me", "GET /users/ada/photo"], known)

    assert seen(result) == {"GET /users/{id}": 1, "GET /users/me": 1, "GET /users/ada/photo": 1}
    assert [len(each.table) for each in result.readings.values()] == [1, 1]


def test_ids_that_trickle_in_stop_becoming_endpoints(read):
    known = {}
    for minute in range(30):
        operations = [f"GET /users/{word}" for word in WORDS[6 * minute : 6 * minute + 6]]
        known |= {name: automatic(name) for name in seen(read(operations, beside=list(known.values())))}

    assert "GET /users/{id}" in known
    assert len(known) < 40


def test_a_release_s_new_endpoint_beside_many_known_ones_is_one(read):
    known = [automatic(f"GET /{word}") for word in WORDS[:300]]

    assert "GET /new" in seen(read([*(each.root.operation for each in known[:30]), "GET /new"], beside=known))


def test_a_listed_class_keeps_the_name_that_its_spans_have(read):
    ada = request_class(RootSelector(service="web", operation=f"GET /users/{WORDS[0]}"))

    (reading,) = read([f"GET /users/{word}" for word in WORDS[:50]], [ada]).readings.values()

    assert (reading.table.root, len(reading.table)) == (f"web:GET /users/{WORDS[0]}", 1)


@pytest.mark.parametrize(
    ("kind", "operations"),
    [
        (
            "health_checks",
            "GET /health|/healthz|GET /api/v1/health-check|GET /-/ready|HEAD /ping|GET /actuator/health/liveness|"
            "GET /metrics|grpc.health.v1.Health/Check|GET /livez|GET /health/db|GET /__heartbeat__|GET /up|"
            "HealthController#show|HealthCheck.get",
        ),
        (
            "streams",
            "GET /ws|WEBSOCKET /chat|GET /socket.io/|GET /events/stream|flagd.evaluation.v1.Service/EventStream",
        ),
        (
            None,
            "GET /|GET /healthcare/plans|GET /patients/{id}/health|POST /metrics|GET /shipping|GET /already|GET /news|"
            "GET /orders/status|GET /streams|GET /orders/ready|HealthRecordsController#show",
        ),
    ],
)
def test_health_checks_and_streams_are_known_by_name(read, kind, operations):
    kinds = {each.root.operation: each.kind for each in read(operations.split("|")).endpoints}

    assert kinds == dict.fromkeys(operations.split("|"), kind)


def test_an_endpoint_whose_requests_stay_open_for_minutes_is_a_stream(read):
    assert [read(["GET /feed"], ms=ms).endpoints[0].kind for ms in (30_000, 300_000)] == [None, "streams"]


def test_a_misspelt_root_is_shown_the_nearest_though_another_class_takes_that(read):
    classes = [request_class(RootSelector(service="web", operation=name), name) for name in ("GET /cart", "GET /crat")]

    (warning,) = read(["GET /cart"] * 2, classes).readings["GET /crat"].warnings

    assert warning == "No request has the root 'web:GET /crat'. The roots are 'web:GET /cart' (2)."
