"""Ways in which systems and their telemetry change, each with its right answer. The answers are model-labelled."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import msgspec

from benchmarks.scenarios import data_folder
from delagd.causes import Baseline, analyze, summarize
from delagd.cli.analyzing.baselines import before_the_sampler, counterpart
from delagd.config.spans import SpanRules, TailSampling
from delagd.formats import read_files
from delagd.model.results import Result, notices, suspects
from delagd.model.table import Reading, RequestTable

_HEALTHY = ("01", "03", "05", "07", "10")
_LIVE_SLOS = {"checkout": 400, "products": 200, "history": 1000}


class Case(NamedTuple):
    outcome: str
    service: str | None = None
    kind: str | None = None
    """Of the strongest change."""
    notice: tuple[str, str | None] | None = None
    words: tuple[str, ...] = ()
    """What its sentences must hold."""
    slo_ms: float = 200
    rules: SpanRules = SpanRules()


def _sampled(keep_over: str, others: str) -> SpanRules:
    policy = {"keep_over": keep_over, "others": others}
    return SpanRules(tail_sampling=msgspec.convert(policy, TailSampling, dec_hook=lambda kind, text: kind.parse(text)))


_LOST = ("telemetry", "orders")
CHANGES = {
    "control": Case("same"),
    "cache-miss-10": Case("worse", "orders", "share", words=("in 40% of requests, up from 10%",)),
    "cache-miss-inproc": Case("worse", "orders", "share", words=("in 53% of requests, up from 16%",)),
    "spread-thin": Case("worse", "orders", "level", words=("orders as a whole",)),
    "all-slower": Case("worse", words=("no one service is to blame",)),
    "few-requests": Case("worse", "stock", "level"),
    "too-few": Case("undecided", words=("4 requests were read",)),
    "one-slow-trace": Case("undecided", words=("12 requests were read",)),
    "fail-fast": Case("worse", "orders", "failures"),
    "retry-storm": Case("worse", "stock", "calls", words=("2.7 times instead of once, in 50% of requests",)),
    "controller-off": Case("same", notice=_LOST),
    "spans-dropped": Case("same", notice=_LOST),
    "callee-dark": Case("same", notice=_LOST),
    "rename-same-fault": Case("worse", "orders", "level", _LOST, ("109 ms instead of 45 ms",)),
    "root-renamed": Case("worse", "orders", "level", ("telemetry", "web")),
    "tail-sampling-silent": Case("undecided", notice=("sampling", None)),
    "tail-sampling-silent, with its policy": Case("same", rules=_sampled("200ms", "5%")),
    "tail-sampled-shop": Case("undecided", notice=("sampling", None), slo_ms=300),
    "tail-sampled-shop, with its policy": Case("same", slo_ms=300, rules=_sampled("250ms", "10%")),
    "tenant-mix": Case(
        "worse", None, None, ("traffic", "orders"), ("t-07",), 200, SpanRules(attributes=("tenant.id",))
    ),
    "llm-longer": Case(
        "worse", notice=("traffic", "web"), slo_ms=6000, rules=SpanRules(attributes=("gen_ai.usage.output_tokens",))
    ),
    "bad-zone": Case("worse", words=("in the zone north-1c",)),
    "dns-5s": Case("worse", "web", "tail", words=("5 s instead of 1.1 ms",), slo_ms=400),
    "cpu-throttle": Case("worse", "orders", "tail", words=("orders as a whole",)),
    "colon-name": Case("worse", "shop:cart", "level"),
}
LIVE = {
    **{name: Case("same") for name in _HEALTHY},
    "02": Case("worse", "catalog", "share", words=("in 60% of requests, up from 15%",)),
    "04": Case("worse", "orders", "tail", words=("for a pooled connection",)),
    "06": Case("worse", "orders", "new_call", words=("stock_of(?)", "7 times")),
    "08": Case("worse", "pricing", "calls", words=("gateway retries",)),
    "09": Case("worse", "pricing", "failures"),
}
CASES = CHANGES | LIVE


@cache
def _read(path: Path, name: str = "control") -> dict[str, Reading]:
    return read_files([path], CASES[name].rules)


def _live(name: str) -> dict[str, RequestTable]:
    return {root: each.table for root, each in _read(next((data_folder() / "live").glob(f"{name}-*"))).items()}


def results_of(name: str) -> list[Result]:
    """A stretch of the live shop is compared with all its other healthy ones."""
    if name in LIVE:
        return [
            analyze(
                table,
                next(slo_ms for word, slo_ms in _LIVE_SLOS.items() if word in root),
                baseline=Baseline(summarize(_live(each)[root]) for each in _HEALTHY if each != name),
            )
            for root, table in _live(name).items()
        ]
    folder = data_folder() / "changes" / name.partition(",")[0]
    now, before = (_read(folder / f"{each}.json.gz", name) for each in ("now", "before"))
    tables = [each.table for each in now.values()]
    before = before_the_sampler(before, tables, CASES[name].rules.tail_sampling) or before
    return [
        analyze(each, CASES[name].slo_ms, baseline=Baseline([summarize(counterpart(each, before, tables))]))
        for each in tables
    ]


def told(results: list[Result]) -> str:
    parts = [each.comparison_note or "" for each in results]
    parts += [each.summary for result in results for each in (*result.changes, *result.notices)]
    return " ".join([*parts, *(each.explanation.summary for result in results for each in result.patterns)])


def faults_in(name: str) -> list[str]:
    """The ways in which its answer is wrong."""
    case, results = CASES[name], results_of(name)
    changes = sorted((change for each in results for change in each.changes), key=lambda each: -each.strength)
    outcome = max((each.comparison for each in results), key=["same", "undecided", "worse"].index)
    checks: dict[str, Callable[[], bool]] = {
        "outcome": lambda: outcome == case.outcome,
        "service": lambda: [each.service for each in suspects(results)] == [case.service] * bool(case.service),
        "kind": lambda: next((each.kind for each in changes), None) == case.kind,
        "notice": lambda: [(each.kind, each.service) for each in notices(results)] == [case.notice] * bool(case.notice),
        "words": lambda: all(each in told(results) for each in case.words),
        "one cause": lambda: all(len(each.patterns) <= 1 for each in results if each.changes),
    }
    return [fault for fault, holds in checks.items() if not holds()]
