import pytest
from msgspec.structs import replace

from delagd.model.predicates import AttributePredicate
from delagd.report.input_summary import InputSummary
from delagd.report.text import text_report
from tests.support.results import HOSTILE, change, compared, incident, pattern, result

NOTHING = InputSummary(0, {}, {}, [])


def test_a_pattern_is_told_in_a_few_lines():
    account = InputSummary(4000, {"trace_without_root": 3}, {"self_parent": 1200}, ["Some traces were cut."])
    assert text_report([result(pattern())], account, "http://jaeger/trace/{trace_id}") == (
        "web:GET /\n"
        "250 of 1,000 requests (25%) missed the SLO of 450 ms.\n"
        "1 cause explains 80% of them; 20% are unexplained.\n"
        "\n"
        "1. cart:get takes 410 ms longer than usual.\n"
        "   Matches   cart:get time ≥ 300 ms\n"
        "   Impact    20% of requests (200 violations); precision 1.00, recall 0.80, F1 0.89\n"
        "   Where     cart:get\n"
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
        (70, 14, "14 of 70 requests (20%) missed the SLO of 450 ms.\nNo cause explains them"),
        (70, 2, "2 of 70 requests (2.9%) missed the SLO of 450 ms.\nNo cause stands out from so few"),
    ],
)
def test_each_verdict_is_a_plain_answer(requests, violations, answer):
    assert text_report([result(requests=requests, violations=violations)], NOTHING).startswith(f"web:GET /\n{answer}")


def test_dozens_of_roots_get_a_line_each_and_only_the_worst_get_more():
    version = AttributePredicate("cart", "version", "2.3")
    slow = [result(pattern(also=[version]), name=f"web:slow{place}") for place in range(10)]
    fine = [result(name=f"web:fine{place}") for place in range(30)]
    lines = text_report(slow + fine, NOTHING).splitlines()
    assert lines[0] == "40 roots: 2,500 of 40,000 requests missed the SLO. Causes found in 10."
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
    hostile = result(pattern(HOSTILE, trace_id=HOSTILE), incident(HOSTILE), name=HOSTILE)
    results = [replace(compared(hostile, change(HOSTILE, release=HOSTILE)), baseline_problem=HOSTILE)] * roots
    lines = text_report(results, InputSummary(1, {}, {}, [HOSTILE]), notes=[HOSTILE]).split("\n")
    assert all(line.isprintable() and not line.startswith("=1+1") for line in lines)
    assert any(r"\x1b[2J\u202e\n=1+1" in line for line in lines)


def words(*results, account=NOTHING):
    return " ".join(text_report(results, account).split())


def test_it_leads_with_what_changed_and_draws_before_against_now():
    report = text_report([compared(result(incident()), change(release="2.0"))], NOTHING)
    assert report.startswith(
        "cart got slower.\n"
        "\n"
        "At fault: cart, in its new release 2.0\n"
        "   cart takes 422 ms instead of 12 ms.\n"
        "   Before    # 12 ms\n"
        f"   Now       {'#' * 40} 422 ms, in every request\n"
        "   Harms     web:GET /: 200 of 250 violations would go if it were fixed\n"
    )
    assert "1. Changed: cart:get takes 410 ms longer than usual.\n   It began with SELECT ?.\n" in report
    assert "   Target    SELECT ?\n" in report
    assert f"   When      [{'.' * 20}{'#' * 20}] over 7 Mar 09:00:00 to 09:10:00 UTC\n" in report
    assert "422 ms, against 12 ms in the baseline" in report


def test_one_service_behind_many_classes_is_told_once():
    report = words(*(compared(result(violations=200, name=f"web:{n}"), change(strength=n)) for n in (1, 2, 3)))
    assert report.count("At fault: cart") == report.count("Before") == 1
    assert "Harms web:3: all 200 violations would go if it were fixed web:2:" in report


def test_a_change_that_misses_no_slo_yet_is_reported_as_such():
    report = words(compared(result(), change(violations=0)))
    assert report.startswith("cart got slower, but not yet enough to miss the SLO.")
    assert "no request misses the SLO because of it yet" in report


def test_a_change_whose_fix_alone_would_end_no_violation_is_not_called_harmless():
    assert (
        "yet"
        not in words(compared(result(incident()), change(violations=0), change("db", violations=9))).split("db")[1]
    )


def test_nothing_changed_is_said_only_of_what_was_compared():
    lacking = replace(result(name="web:new"), comparison="undecided", comparison_note="The baseline is empty.")
    assert words(compared(result())).startswith("Nothing changed against the baseline of 900 requests.")
    assert words(lacking).startswith("Undecided: The baseline is empty. web:new")
    assert words(compared(result()), lacking).startswith(
        "Nothing changed in 1 of 2 against the baseline of 900 requests. Undecided (web:new): The baseline is empty."
    )
    assert words(compared(result(requests=100)), lacking).startswith("Undecided (web:new): The baseline is empty.")


def test_a_natural_tail_is_not_an_incident_and_a_baseline_would_tell_more():
    tail = replace(pattern(), explanation=replace(pattern().explanation, natural=True))
    few = result(replace(tail, violations=8))
    assert "a natural tail, not an incident. A baseline would tell more" in words(few)
    assert "either the SLO is tight or something else slows every request" in words(result(tail))
    assert "Where " not in words(result(tail))
    assert "That looks like" not in words(result(tail, pattern("db:query")))
    assert "1. As usual: cart:get" in words(compared(result(replace(tail, changed=False))))


@pytest.mark.parametrize("roots", [1, 3])
@pytest.mark.parametrize(
    ("warnings", "ending"),
    [(["Set spans.orphan_roots."], "! Set spans.orphan_roots."), ([], "slow ones: 160 traces without a root span.")],
)
def test_no_violations_never_stands_bare_beside_lost_traces(roots, warnings, ending):
    account = InputSummary(9, {"trace_without_root": 160, "duplicate_span": 5}, {}, warnings)
    first_block = text_report([result()] * roots, account).split("\n\n")[0]
    assert first_block.endswith(ending)


def test_a_suspect_is_named_with_the_tags_that_confine_all_its_causes():
    tenant = replace(incident(), predicates=(AttributePredicate("web", "tenant.id", "globex"),))
    assert "At fault: cart, where web tenant.id = globex cart takes" in words(compared(result(tenant), change()))
    assert "At fault: cart cart takes" in words(compared(result(tenant, incident()), change()))
