"""Simulated changes, and things that are none, in systems whose times are drawn at random and drift between windows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from benchmarks.recordings import simulated_table
from delagd.causes import Baseline, analyze, summarize
from delagd.model.results import ChangeKind, Result
from delagd.model.table import RequestTable
from delagd.simulation.shop import SHOP
from delagd.simulation.system import Call, Fault
from delagd.simulation.traffic import simulate

_REQUESTS = 600
_DRIFT = 0.02
Random = np.random.Generator


@dataclass(frozen=True)
class Case:
    before: Call
    after: Call
    faults: tuple[Fault, ...] = ()
    service: str | None = None
    rpc: str | None = None
    """The changed site's own, or its callee."""
    kinds: tuple[ChangeKind, ...] = ("level",)
    requests: int = _REQUESTS


def edited(call: Call, edit: Callable[[Call], Call]) -> Call:
    steps = tuple(
        tuple(edited(each, edit) for each in step) if isinstance(step, tuple) else edited(step, edit)
        for step in call.steps
    )
    return edit(replace(call, steps=steps))


def with_call(system: Call, rpc: str, **fields: object) -> Call:
    return edited(system, lambda call: replace(call, **fields) if call.rpc == rpc else call)


def _calls(call: Call, caller: Call | None = None) -> Iterator[tuple[Call, Call | None]]:
    yield call, caller
    for step in call.steps:
        each = step[0] if isinstance(step, tuple) else step  # a delay in the others may hide behind the first
        if each.awaited:
            yield from _calls(each, call)


def _system(random: Random) -> Call:
    def drawn(call: Call) -> Call:
        return replace(call, work_ms=call.work_ms * random.lognormal(0, 0.5), spread=random.uniform(0.1, 0.5))

    return edited(SHOP, drawn)


def _latency(system: Call) -> float:
    return float(np.median(simulate(system, 200).latency))


def _any_call(system: Call, random: Random, *, remote: bool = False) -> tuple[Call, Call | None]:
    calls = [pair for pair in _calls(system) if not remote or (pair[1] and pair[1].service != pair[0].service)]
    return calls[random.integers(len(calls))]


def _shift(system: Call, random: Random, kind: str) -> Case:
    """From a tenth of the latency to the whole of it; small ones are the likelier."""
    call, _ = _any_call(system, random, remote=kind == "network")
    added_ms = _latency(system) * 10 ** (random.random() ** 2 - 1)
    return Case(system, system, (Fault({call.rpc: added_ms / call.repeat}, 1.0, kind),), call.service, call.rpc)


def _tail(system: Call, random: Random) -> Case:
    call, _ = _any_call(system, random)
    fault = Fault({call.rpc: _latency(system) * random.uniform(1, 3)}, random.uniform(0.08, 0.4), spread=0.3)
    return Case(system, system, (fault,), call.service, call.rpc, ("tail", "level"))


def _more_calls(system: Call, random: Random) -> Case:
    fault = Fault({"db:query": random.integers(15, 30)}, random.choice([0.2, 1.0]), "calls")
    return Case(system, system, (fault,), "catalog", "db:query", ("calls",))


def _new_call(system: Call, random: Random) -> Case:
    new = Call("tax", "rate", _latency(system) * random.uniform(0.2, 1), probability=random.uniform(0.3, 1))
    after = edited(system, lambda call: replace(call, steps=(*call.steps, new)) if call.rpc == "cart:get" else call)
    return Case(system, after, (), "cart", "tax:rate", ("new_call",))


def _unhidden(system: Call, random: Random) -> Case:
    system = with_call(with_call(system, "ads:pick", work_ms=random.uniform(25, 40)), "catalog:list", work_ms=70)
    in_turn = tuple(each for step in system.steps for each in (step if isinstance(step, tuple) else (step,)))
    return Case(system, replace(system, steps=in_turn), (), "web", "ads:pick", ("unhidden",))


def _slow_path(system: Call, random: Random) -> Case:
    heavy = with_call(system, "reviews:top", work_ms=random.uniform(60, 300), probability=random.uniform(0.05, 0.3))
    after = with_call(heavy, "reviews:top", probability=random.uniform(0.65, 0.95))
    return Case(heavy, after, (), "web", "reviews:top", ("share",))


def _slow_background(system: Call, random: Random) -> Case:
    return Case(system, system, (Fault({"audit:record": random.uniform(100, 2000)}, 1.0),))


Kind = Callable[[Call, Random], Case]
KINDS: dict[str, Kind] = {
    "a shift inside an RPC": lambda system, random: _shift(system, random, "callee"),
    "a shift on a link": lambda system, random: _shift(system, random, "network"),
    "a slow tail": _tail,
    "more calls": _more_calls,
    "a slow path taken more often": _slow_path,
    "a new call": _new_call,
    "a call no longer hidden": _unhidden,
}
NO_CHANGES: dict[str, Kind] = {
    "five times the traffic": lambda system, _: Case(system, system, requests=5 * _REQUESTS),
    "a slow call that nobody waits for": _slow_background,
    "a call that got quicker": lambda system, _: Case(system, with_call(system, "catalog:list", work_ms=1, steps=())),
}


@lru_cache(4)
def _simulated(kind: Kind, seed: int) -> tuple[Case, RequestTable, RequestTable]:
    random = np.random.default_rng(seed)
    case = kind(_system(random), random)
    before = simulated_table(simulate(case.before, _REQUESTS, seed=2 * seed))
    drifted = edited(case.after, lambda call: replace(call, work_ms=call.work_ms * random.lognormal(0, _DRIFT)))
    now = simulated_table(simulate(drifted, case.requests, faults=case.faults, seed=2 * seed + 1))
    return case, now, before


def attempt(kind: Kind, seed: int) -> tuple[Case, Result]:
    """Against one earlier window, whose p95 is the SLO."""
    case, now, before = _simulated(kind, seed)
    return case, analyze(now, float(np.percentile(before.latency, 95)), baseline=Baseline([summarize(before)]))


def is_found(kind: str, seed: int) -> bool:
    """The first change is at the right site and of the right kind, and nothing is laid to another service."""
    case, result = attempt(KINDS[kind], seed)
    services = {each.service for each in (*result.changes, *(each for each in result.patterns if each.changed))}
    first = next(iter(result.changes), None)
    return (
        services == {case.service}
        and first is not None
        and (first.callee or first.rpc) == case.rpc
        and first.kind in case.kinds
    )


def is_quiet(kind: str, seed: int) -> bool:
    return attempt(NO_CHANGES[kind], seed)[1].comparison == "same"
