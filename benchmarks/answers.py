"""Whether an answer tells which call, what kind, who and when: `python -m benchmarks.answers [TRIALS]`."""

import sys
from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.answers_simulated import CHECKS, TIMES, claims_periods, is_right, period_error
from benchmarks.changes import SHOP_BASELINES, tables
from benchmarks.recordings import simulated_table
from benchmarks.scenarios import data_folder
from delagd.causes import Baseline, analyze, summarize
from delagd.model.results import Pattern
from delagd.model.table import RequestTable
from delagd.simulation.shop import SHOP as SIMULATED
from delagd.simulation.system import Call, Fault
from delagd.simulation.traffic import simulate

TRIALS = 20
_ROOT, _SHOP_SLO_MS, _SHAPE_SLO_MS = "gateway:POST /checkout/{cart_id}", 360, 250
_PERIOD_TOLERANCE = 0.02


def told(cause: Pattern) -> str:
    return " ".join([cause.description, cause.explanation.summary, *cause.explanation.details])


def _is(cause: Pattern, *mechanisms: str) -> bool:
    return set(cause.explanation.mechanisms) == set(mechanisms)


def _every_five_seconds(cause: Pattern) -> bool:
    return abs((cause.explanation.rhythm_seconds or 0) - 5) <= 0.25


Needs = tuple[str, str, Callable[[Pattern], bool]]
"""The service, the rest of the answer in words, and its check."""
SHOP: dict[str, Needs] = {
    "a": ("orders", "the statement on `redemptions`", lambda cause: "redemptions" in (cause.target or "")),
    "b": ("pricing", "release 2.0.0", lambda cause: cause.explanation.release == "2.0.0"),
    "c": ("orders", "release 1.1.0", lambda cause: cause.explanation.release == "1.1.0"),
    "d": ("catalog", "a wait for it, every 5 s", lambda cause: _is(cause, "queueing") and _every_five_seconds(cause)),
    "e": ("catalog", "a call that it seldom made", lambda cause: _is(cause, "rare_call")),
    "f": (
        "orders",
        "release 1.2.0, more calls with `cart.size`",
        lambda cause: cause.explanation.release == "1.2.0" and _is(cause, "more_calls") and "cart.size" in told(cause),
    ),
    "g": ("pricing", "the tenant globex", lambda cause: "globex" in cause.description),
    "h": (
        "pricing",
        "a time-out at 1.2 s, and a retry",
        lambda cause: _is(cause, "timeout", "retries") and "1.2 s" in told(cause),
    ),
    "i": ("orders", "a pause, every 5 s", lambda cause: _is(cause, "pause") and _every_five_seconds(cause)),
    "j": ("pricing", "the replica pricing-b", lambda cause: "pricing-b" in cause.description),
    "l": ("pricing", "one period", lambda cause: len(cause.periods or ()) == 1),
}
SHAPES: dict[str, Needs] = {
    "client-get": ("api", "the host tax.example", lambda cause: cause.target == "tax.example"),
    "sql-name": ("api", "the statement, without literals", lambda cause: "= ?" in cause.explanation.summary),
    "grpc-retry": (
        "stock",
        "retries of `Stock.Get`",
        lambda cause: _is(cause, "retries") and "Stock.Get" in told(cause),
    ),
}


def recorded_causes(name: str) -> list[Pattern]:
    """A shop recording's changed causes, against both healthy ones; or all that a shape has."""
    if name in SHAPES:
        (table,) = tables(data_folder() / "shapes" / f"{name}.jsonl.gz").values()
        return list(analyze(table, _SHAPE_SLO_MS).patterns)
    now, *before = (tables(data_folder() / "shop" / f"{each}.jsonl.gz")[_ROOT] for each in (name, *SHOP_BASELINES))
    patterns = analyze(now, _SHOP_SLO_MS, baseline=Baseline(list(map(summarize, before)))).patterns
    return [each for each in patterns if each.changed]


def is_answered(name: str) -> bool:
    service, _, check = (SHOP | SHAPES)[name]
    return [(each.service, check(each)) for each in recorded_causes(name)] == [(service, True)]


def _without_baseline(name: str) -> Sequence[Pattern]:
    return analyze(tables(data_folder() / "shop" / f"{name}.jsonl.gz")[_ROOT], _SHOP_SLO_MS).patterns


def _simulated(system: Call, *faults: Fault) -> RequestTable:
    return simulated_table(simulate(system, 800, faults=faults, seed=len(faults)))


def _usual_beneath_a_change() -> bool:
    usual = Fault({"auth:check": 200}, 0.2)
    now, before = (
        _simulated(SIMULATED, usual, Fault({"cart:get": 300}, 1, independent=True)),
        _simulated(SIMULATED, usual),
    )
    patterns = analyze(now, 250, baseline=Baseline([summarize(before)])).patterns
    return [(each.service, each.changed) for each in patterns] == [("cart", True), ("auth", False)]


def _two_causes_share_a_call() -> bool:
    faults = [Fault({"cart:get": 200, rpc: 80}, 0.1) for rpc in ("auth:check", "web:render")]
    return len(analyze(_simulated(SIMULATED, *faults), 190).patterns) == 2


def _repeated_call() -> Pattern:
    system = Call("web", "GET /", 20, (Call("catalog", "list", 2, (Call("db", "query", 30),)),))
    return analyze(_simulated(system, Fault({"catalog:list": 4}, 0.2, "calls")), 100).patterns[0]


DETAILS: dict[str, Callable[[], bool]] = {
    "one cause for one fault": lambda: len(_without_baseline("l")) == 1,
    "a pause in two places": lambda: is_right("kind", "pause", 0),
    "a pause, not a queue": lambda: is_answered("i"),
    "a bound on the query itself": lambda: _without_baseline("f")[0].description.startswith("orders:SELECT"),
    "a pause against a baseline": lambda: is_right("kind", "pause", 11),
    "a usual cause beneath a change": _usual_beneath_a_change,
    "two causes that share a call": _two_causes_share_a_call,
    "the call that is repeated": lambda: _repeated_call().culprits[0] == "catalog:list",
    "the tenant": lambda: is_answered("g"),
}
"""What the rules of explanation are needed for."""


def main() -> None:
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else TRIALS
    print("| Recording | Must tell | Told, as one cause |\n| --- | --- | --- |")
    for name, (service, words, _) in (SHOP | SHAPES).items():
        print(f"| {name} | {service}: {words} | {'yes' if is_answered(name) else 'no'} |", flush=True)
    print(f"\n| Simulated | Right, of {trials} each |\n| --- | --- |")
    for question, (_, faults) in CHECKS.items():
        counts = (f"{fault} {sum(is_right(question, fault, seed) for seed in range(trials))}" for fault in faults)
        print(f"| {question} | {', '.join(counts)} |", flush=True)
    for times in TIMES:
        errors = np.array([period_error(times, seed) for seed in range(trials)])
        within = np.count_nonzero(errors <= _PERIOD_TOLERANCE)
        print(f"| {times}, every edge within 2% | {within}; median error {np.median(errors):.2%} |", flush=True)
    print(f"| steady causes given periods | {sum(map(claims_periods, range(5 * trials)))} of {5 * trials} |")


if __name__ == "__main__":
    main()
