import pytest
from msgspec.structs import replace

from delagd.model.results import CallNode
from delagd.report import phrases
from tests.support.results import pattern

CLIENT, CALLEE = "web:HTTP GET [client]", "cart:get"


def located(location, *culprits, callee=None):
    plain = pattern()
    return replace(plain, culprits=culprits, explanation=replace(plain.explanation, location=location, callee=callee))


@pytest.mark.parametrize(
    ("found", "headline", "roles"),
    [
        (located("callee", CALLEE, CLIENT), "Slow inside cart:get", ["slow in its own work", "less likely"]),
        (located("root", "web:GET /"), "Slow in web:GET / itself", ["slow in its own work"]),
        (located("calls", CALLEE), "Too many calls to cart:get", ["called too often"]),
        (located("network", CLIENT), f"Slow waiting for {CLIENT}", ["waits for an answer"]),
        (
            located("network", CLIENT, CALLEE, callee=CALLEE),
            "Slow between web and cart:get",
            ["the slow link starts here", "the slow link ends here"],
        ),
        (
            located("network", CALLEE, CLIENT, "db:query", callee=CALLEE),
            "Slow between web and cart:get",
            ["the slow link ends here", "the slow link starts here", "less likely"],
        ),
        (located("unknown"), "cart:get time ≥ 300 ms", []),
    ],
)
def test_a_pattern_is_known_by_where_its_time_went(found, headline, roles):
    assert phrases.headline(found) == headline
    assert [phrases.role(found, culprit) for culprit in found.culprits] == roles


@pytest.mark.parametrize(
    ("target", "told", "headline"),
    [
        ("tax.example", {}, "web waits for tax.example"),
        ("SELECT ?", {"location": "calls"}, "web makes too many calls: SELECT ?"),
        ("tax.example", {"mechanisms": ("retries", "timeout")}, "Time-outs and retries calling tax.example"),
        (None, {"mechanisms": ("queueing",), "callee": CALLEE}, "Requests wait before cart:get starts"),
        (None, {"mechanisms": ("queueing", "pause"), "callee": CALLEE}, "Slow between web and cart:get"),
        (None, {"natural": True}, f"The natural tail of {CLIENT}"),
    ],
)
def test_a_headline_names_the_target_and_the_kind_but_takes_no_side_between_two_kinds(target, told, headline):
    found = located("network", CLIENT)
    assert phrases.headline(replace(found, target=target, explanation=replace(found.explanation, **told))) == headline


@pytest.mark.parametrize(
    ("calls", "healthy", "text"), [(42.8, 3, "43, not 3"), (1, 0, "1, not 0"), (0.58, 0.4, "0.58"), (21, 20, "21")]
)
def test_the_healthy_number_of_calls_is_given_only_where_it_differs(calls, healthy, text):
    assert phrases.calls(CallNode(CALLEE, 1, calls, 9, True, healthy, 9)) == text
