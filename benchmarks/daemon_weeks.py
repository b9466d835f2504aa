"""The daemon's own baseline over simulated weeks: `python -m benchmarks.daemon_weeks [PART] [--seeds N]`.

Every history starts from nothing, with no earlier window to read.
"""

import argparse
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import count, islice
from math import pi, sin
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.identity import healthy_latency
from benchmarks.recordings import simulated_table
from benchmarks.replay import HOUR, START, Replay, replay_in
from delagd.model.results import Result
from delagd.model.table import RequestTable
from delagd.simulation.shop import SHOP
from delagd.simulation.system import Call
from delagd.simulation.traffic import simulate

REQUESTS, DAY = 400, 24
RHYTHM, TRAFFIC_RHYTHM = 0.1, 0.5
"""How far every call's time, and the number of requests, swing either way in a day."""
JITTER, WANDER, WANDER_MEMORY = 0.02, 0.03, 0.95
"""Standard deviations of each call's time: anew in each window, and as a slow walk."""
OPTIONAL_CALLS = 0.1, 0.9
"""The share of requests that make an optional call moves between these."""
RUSH_HOURS, RUSH_FACTOR, CALM_WINDOWS = (9, 10), 3.0, 4

Factors = Callable[[int], Mapping[str, float]]
"""By window, how many times slower some RPCs are."""


def healthy_windows(seed: int, slower: Factors = lambda place: {}) -> Iterator[RequestTable]:
    """With drift, a daily rhythm and a shifting mix, without end."""
    random, walks = np.random.default_rng(seed), {}
    phase, mix_period = random.uniform(0, DAY), random.uniform(30, 60)

    def drifted(call: Call, place: int, swing: float) -> Call:
        step = random.normal(0, WANDER * (1 - WANDER_MEMORY**2) ** 0.5)
        walks[call.rpc] = WANDER_MEMORY * walks.get(call.rpc, 0.0) + step
        factor = (1 + RHYTHM * swing) * np.exp(walks[call.rpc] + random.normal(0, JITTER))
        mix = np.interp(sin(2 * pi * place / mix_period), (-1, 1), OPTIONAL_CALLS)
        steps = tuple(
            tuple(drifted(each, place, swing) for each in step)
            if isinstance(step, tuple)
            else drifted(step, place, swing)
            for step in call.steps
        )
        work_ms = call.work_ms * factor * slower(place).get(call.rpc, 1.0)
        return replace(call, work_ms=work_ms, steps=steps, probability=1.0 if call.probability == 1 else mix)

    for place in count():
        swing = sin(2 * pi * (place + phase) / DAY)
        requests = round(REQUESTS * (1 + TRAFFIC_RHYTHM * swing))
        yield simulated_table(simulate(drifted(SHOP, place, swing), requests, seed=seed, start=START + place * HOUR))


def results(tables: Iterable[RequestTable], windows: int) -> Iterator[tuple[Result, Replay]]:
    """The SLO cuts into healthy traffic, so that any change that is claimed has violations to be blamed for."""
    with TemporaryDirectory() as folder, replay_in(Path(folder), healthy_latency(95)) as replay:
        for table in islice(tables, windows):
            replay.now += HOUR
            replay.run(table, replay.now)
            yield replay.status.classes()[0].last_run.result, replay


def changed_services(result: Result) -> set[str | None]:
    return {pattern.service for pattern in result.patterns if pattern.changed}


def creep(rpc: str, rate: float, seed: int, windows: int, calm: int = CALM_WINDOWS) -> list[set[str | None]]:
    """By window of the creep, the services with a changed cause."""
    tables = healthy_windows(seed, lambda place: {rpc: (1 + rate) ** max(0, place - calm + 1)})
    return [changed_services(result) for result, _ in results(tables, calm + windows)][calm:]


def print_healthy(seeds: int) -> None:
    print(
        "| Seed | Windows | With a changed cause | With any change | Ids | Profiles | History KiB |\n"
        + "| --- " * 7
        + "|"
    )
    for seed in range(seeds):
        causes = changes = 0
        for result, replay in results(healthy_windows(seed), windows := 1000):
            causes, changes = causes + bool(changed_services(result)), changes + bool(result.changes)
            with replay.status.history.reading() as connection:
                kept = connection.execute(_KEPT).fetchone()
        print(f"| {seed} | {windows:,} | {causes} | {changes} | {kept[0]} | {kept[1]} | {kept[2]:,} |", flush=True)
    print("\nThe target is a changed cause in at most 0.5%.")


_KEPT = (
    "SELECT (SELECT count(*) FROM patterns), (SELECT count(profile) FROM profiles), page_count * page_size / 1024"
    " FROM pragma_page_count, pragma_page_size"
)


def print_creep(seeds: int) -> None:
    print("| Creeping call | A window | Calm windows first | Caught in window | Missed later | Others blamed |")
    print("| --- " * 6 + "|")
    for rpc, rate, calm in (
        ("catalog:list", 0.02, 4),
        ("catalog:list", 0.03, 48),
        ("cart:get", 0.03, 4),
        ("cart:get", 0.05, 48),
    ):
        service, firsts, missed, others = rpc.partition(":")[0], [], 0, 0
        for seed in range(seeds):
            blamed = creep(rpc, rate, seed, 2 * DAY, calm)
            first = next((place for place, each in enumerate(blamed) if service in each), len(blamed))
            firsts.append(str(first + 1) if first < len(blamed) else "never")
            missed += sum(service not in each for each in blamed[first:])
            others += sum(bool(each - {service}) for each in blamed)
        print(f"| {rpc} | {rate:.0%} | {calm} | {', '.join(firsts)} | {missed} | {others} |", flush=True)


def print_rush(seeds: int) -> None:
    print("| Seed | Windows with a changed cause, day by day |\n| --- | --- |")
    for seed in range(seeds):
        tables = healthy_windows(seed, lambda place: {"catalog:list": RUSH_FACTOR if place % DAY in RUSH_HOURS else 1})
        changed = [bool(changed_services(result)) for result, _ in results(tables, 12 * DAY)]
        print(f"| {seed} | {', '.join(map(str, np.reshape(changed, (-1, DAY)).sum(axis=1)))} |", flush=True)


PARTS = {"healthy": print_healthy, "creep": print_creep, "rush": print_rush}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, default="healthy")
    parser.add_argument("--seeds", type=int, default=1, help="how often to play each history")
    arguments = parser.parse_args()
    PARTS[arguments.part](arguments.seeds)


if __name__ == "__main__":
    main()
