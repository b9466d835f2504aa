"""Made-up results, for tests of how they are shown."""

from datetime import UTC, datetime, timedelta

from msgspec.structs import replace

from delagd.model.predicates import TimeRange, describe
from delagd.model.results import (
    CallNode,
    Change,
    Comparison,
    Example,
    Explanation,
    Histogram,
    Pattern,
    Period,
    Result,
    Timeline,
)

HOSTILE = (
    '</style></title><script>alert(1)</script><img src=x onerror="x">\' {{7*7}} \x1b[2J\N{RIGHT-TO-LEFT OVERRIDE}\n=1+1'
)
LONG = "orders:" + "SELECT_column_from_a_table" * 30

_EDGES = tuple(float(edge) for edge in range(100, 801, 100))


def pattern(rpc="cart:get", *, violations=200, trace_id="4bf92f35", also=(), other_rpcs=2):
    """It matches only violations, of 1,000 requests."""
    predicates = (TimeRange(rpc, 300, None), *also)
    healthy = 1000 - violations
    histogram = Histogram(
        _EDGES, (healthy // 2, healthy - healthy // 2, 0, 0, 0, violations, 0), (0,) * 5 + (violations, 0)
    )
    explanation = Explanation(
        summary=f"{rpc} takes 410 ms longer than usual.",
        location="callee",
        added_latency_ms=410,
        avoidable_violations=violations,
        latency=histogram,
        comparisons=(Comparison(rpc, "time", 422, 12, histogram),),
        examples=(Example(trace_id, 612),),
        healthy_examples=(Example("00f067aa", 180),),
        call_tree=(
            CallNode("web:GET /", 0, 1, 600, True, 1, 190),
            *(CallNode(f"other:call{n}", 1 + n % 3, 1, 90 / (1 + n), True, 1, 90 / (1 + n)) for n in range(other_rpcs)),
            CallNode(rpc, 1, 1, 422, True, 1, 12),
            CallNode("mail:send", 1, 1, 300, False, 1, 20),
        ),
    )
    return Pattern(
        predicates=predicates,
        description=describe(predicates),
        precision=1,
        recall=0.8,
        f1=0.89,
        impact=violations / 1000,
        requests=violations,
        violations=violations,
        culprits=(rpc,),
        explanation=explanation,
    )


def result(*patterns, name="web:GET /", requests=1000, violations=None):
    explained = sum(each.violations for each in patterns)
    violations = round(explained / 0.8) if violations is None else violations
    verdicts = {requests: "only_violations", 0: "no_violations" if requests else "no_requests"}
    return Result(
        name=name,
        slo_ms=450,
        requests=requests,
        violations=violations,
        precision=float(bool(patterns)),
        recall=0.8 * bool(patterns),
        f1=0.89 * bool(patterns),
        patterns=patterns,
        verdict=verdicts.get(violations, "patterns" if explained else "no_pattern"),
        overlap=0,
        unexplained=1 - explained / violations if violations else 0,
        analyzed_requests=requests,
        latency=Histogram(_EDGES, (0, requests - violations, 0, 0, 0, violations, 0), (0,) * 7) if requests else None,
        call_tree=(CallNode(name, 0, 1, 190, True), CallNode("auth:check", 1, 1, 90, True)) if requests else (),
    )


def change(service="cart", *, violations=200, strength=9, **fields):
    fields = {"summary": f"{service} takes 422 ms instead of 12 ms.", "rpc": f"{service}:get", **fields}
    figures = {"baseline_ms": 12, "now_ms": 422, "violations": violations, "strength": strength}
    return Change(service=service, location="callee", **figures, **fields)


def compared(plain, *changes):
    return replace(plain, baseline_requests=900, changes=changes, comparison="worse" if changes else "same")


def incident(text="SELECT ?"):
    """A changed cause with all that can be told of one. It is at work in the second half of ten minutes."""
    plain, start = pattern(), datetime(2026, 3, 7, 9, tzinfo=UTC)
    late = tuple(second >= 300 for second in range(0, 601, 10))
    explanation = replace(
        plain.explanation,
        contrast="baseline",
        details=(f"It began with {text}.",),
        release=f"2.0 {text}",
        latency=replace(plain.explanation.latency, baseline=(600, 400, 0, 0, 0, 0, 0)),
        timeline=Timeline(start, tuple(range(0, 601, 10)), tuple(610 if each else 200 for each in late), late),
    )
    periods = (Period(start + timedelta(minutes=5), start + timedelta(minutes=10)),)
    return replace(plain, changed=True, service="cart", target=text, periods=periods, explanation=explanation)
