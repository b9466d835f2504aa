import pytest

from delagd.model.predicates import AttributePredicate
from delagd.report.input_summary import Account
from delagd.report.text import text_report
from tests.support.results import HOSTILE, pattern, result

NOTHING = Account(0, {}, {}, [])


def test_a_pattern_is_told_in_a_few_lines():
    account = Account(4000, {"trace_without_root": 3}, {"self_parent": 1200}, ["Some traces were cut."])
    assert text_report([result(pattern())], account, "http://jaeger/trace/{trace_id}") == (
        "web:GET /\n"
        "250 of 1,000 requests (25%) missed the SLO of 450 ms.\n"
        "1 pattern explains 80% of them; 20% are unexplained.\n"
        "\n"
        "1. cart:get takes 410 ms longer than usual.\n"
        "   When      cart:get time ≥ 300 ms\n"
        "   Impact    20% of requests (200 violations); precision 1.00, recall 0.80, F1 0.89\n"
        "   Culprit   cart:get\n"
        "   Medians   cart:get time: 422 ms, against 12 ms in healthy requests\n"
        "   If fixed  200 fewer violations; these requests typically 410 ms faster\n"
        "   Slow      http://jaeger/trace/4bf92f35 (612 ms)\n"
        "   Healthy   http://jaeger/trace/00f067aa (180 ms)\n"
        "\n"
        "Read 4,000 spans.\n"
        "Dropped trace_without_root: 3 (traces without a root span)\n"
        "Repaired self_parent: 1,200 (spans that named themselves as parent)\n"
        "Some traces were cut.\n"
    )


@pytest.mark.parametrize(
    ("requests", "violations", "answer"),
    [
        (0, 0, "There are no requests to analyse."),
        (1, 0, "No violations: 1 request, all within the SLO of 450 ms."),
        (70, 70, "Nothing but violations: 70 requests, all over the SLO of 450 ms."),
        (70, 14, "14 of 70 requests (20%) missed the SLO of 450 ms.\nNo pattern explains them"),
        (70, 2, "2 of 70 requests (2.9%) missed the SLO of 450 ms.\nNo pattern stands out from so few"),
    ],
)
def test_each_verdict_is_a_plain_answer(requests, violations, answer):
    assert text_report([result(requests=requests, violations=violations)], NOTHING).startswith(f"web:GET /\n{answer}")


def test_dozens_of_roots_get_a_line_each_and_only_the_worst_get_more():
    version = AttributePredicate("cart", "version", "2.3")
    slow = [result(pattern(also=[version]), name=f"web:slow{place}") for place in range(10)]
    fine = [result(name=f"web:fine{place}") for place in range(30)]
    lines = text_report(slow + fine, NOTHING).splitlines()
    assert lines[0] == "40 roots: 2,500 of 40,000 requests missed the SLO. Patterns found in 10."
    assert "   1,000       25%  450 ms  web:slow9  (Slow inside cart:get, where version = 2.3)" in lines
    assert "   1,000        0%  450 ms  web:fine29  (no violations)" in lines
    assert [line for line in lines if line.startswith("web:")] == ["web:slow0", "web:slow1", "web:slow2"]
    assert "--root" in lines[-1]


def test_thousands_of_roots_still_make_a_short_report():
    lines = text_report([result(name=f"web:{place}", violations=2) for place in range(3000)], NOTHING).splitlines()
    assert len(lines) == 44
    assert lines[-1].startswith("And 2,960 more roots, with 5,920 violations")


def test_a_line_never_breaks_between_a_number_and_its_unit():
    reports = [text_report([result(pattern("x" * length))], NOTHING) for length in range(40, 100)]
    assert [report for report in reports if "410 ms longer" not in report and "410 ms\n" not in report] == []


@pytest.mark.parametrize("roots", [1, 2])
def test_names_cannot_move_the_cursor_or_forge_a_line(roots):
    results = [result(pattern(HOSTILE, trace_id=HOSTILE), name=HOSTILE)] * roots
    lines = text_report(results, Account(1, {}, {}, [HOSTILE])).split("\n")
    assert all(line.isprintable() and not line.startswith("=1+1") for line in lines)
    assert any(r"\x1b[2J\u202e\n=1+1" in line for line in lines)
