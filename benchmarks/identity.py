"""Whether a cause keeps its id and a steady one its state: `python -m benchmarks.identity [PART] [--seeds N]`."""

import argparse
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from benchmarks.identity_following import Followed, Labelled, follow
from benchmarks.identity_stories import STORIES, Story
from benchmarks.recordings import simulated_table
from benchmarks.replay import HOUR, START
from benchmarks.scenarios import SYSTEMS, Scenario, load_scenarios
from delagd.model.table import RequestTable
from delagd.simulation.shop import SHOP
from delagd.simulation.system import Fault
from delagd.simulation.traffic import simulate

WINDOWS, LARGE_SCENARIOS, SIMULATED_REQUESTS = 5, range(50), 800
SLOS: dict[str, Callable[[Scenario], float]] = {
    "the paper's SLO": lambda scenario: scenario.paper_slo,
    "SLO at the healthy p95": lambda scenario: scenario.healthy_p95,
}
EDITS = {
    "is fixed and returns": ((1, 1, 0, 0, 0, 0, 1, 1), r"NkIIx\.Rk"),
    "grows fourfold": ((0.25, 0.25, 0.25, 1, 1), "NkkRk"),
    "appears": ((0, 0, 1, 1), r"\.\.Nk"),
}
"""What share of a scenario's first cause each window keeps, and the states expected of it."""
EVERY_KIND = (
    Fault({"pricing:quote": 90}, 0.08),
    Fault({"auth:check": 120}, 0.1, "network"),
    Fault({"web:GET /": 70}, 0.06),
    Fault({"db:query": 20}, 0.08, "calls"),
    Fault({"cart:get": 100}, 0.8, pod=2),
    Fault({"sessions:get": 150}, 0.3, version="2.3"),
)


def count_steady(followed: Followed) -> Counter[str]:
    """Of a history in which nothing changes."""
    named = [each for cause in followed.ids for each in set(cause)]
    later = "".join(states.lstrip(".")[1:].replace(".", "") for states in followed.states.values())
    return Counter(
        causes=len(followed.ids),
        kept=sum(len(set(ids)) == 1 and ids[0] is not None and named.count(ids[0]) == 1 for ids in followed.ids),
        observations=len(later),
        changed=later.count("R") + later.count("I"),
        late_ids=sum(states.startswith(".") for states in followed.states.values()),
    )


def follow_scenario(scenario: Scenario, slo_ms: float, kept: Sequence[float] = (1,) * WINDOWS) -> Followed:
    """The windows are its fifths, in turn. Healthy requests take the place of those that the first cause loses."""
    fifths, random = np.array_split(np.arange(len(scenario.latency)), WINDOWS), np.random.default_rng(0)

    def window(place: int) -> Labelled:
        rows = fifths[place % WINDOWS]
        lost = (scenario.causes[rows] == 1) & (random.random(len(rows)) >= kept[place])
        rows = np.where(lost, random.choice(np.flatnonzero(scenario.causes == 0), len(rows)), rows)
        times = {rpc: values[rows] for rpc, values in scenario.times.items()}
        return RequestTable("root", scenario.latency[rows], times), [scenario.causes[rows] == each for each in (1, 2)]

    return follow(map(window, range(len(kept))), slo_ms)


def follow_shop(faults_by_window: Iterable[Sequence[Fault]], slo_ms: float, seed: int) -> Followed:
    """By way of spans, so with self time, calls and attributes."""

    def window(place: int, faults: Sequence[Fault]) -> Labelled:
        traffic = simulate(SHOP, SIMULATED_REQUESTS, faults=faults, seed=seed, start=START + place * HOUR)
        return simulated_table(traffic), traffic.struck

    return follow((window(*each) for each in enumerate(faults_by_window)), slo_ms)


def healthy_latency(percentile: float) -> float:
    return round(float(np.percentile(simulate(SHOP, 10_000).latency, percentile)))


def tell(story: Story, seed: int) -> tuple[bool, list[str]]:
    """Whether it went as expected, and the states of each cause's first id, then those of any other id."""
    followed = follow_shop(zip(*(course.faults for course in story.courses), strict=True), story.slo_ms, seed)
    told, others = followed.of_causes(), followed.of_others()
    right = all(re.fullmatch(course.expected, states) for course, states in zip(story.courses, told, strict=True))
    return right and not others, [*told, *others]


def print_steady(rows: Iterable[tuple[str, Iterable[Followed]]]) -> None:
    print("| Steady traffic | Causes that keep one id | Regressed or improved | Ids after the first window |")
    print("| --- " * 4 + "|")
    for title, histories in rows:
        sums = sum(map(count_steady, histories), Counter())
        kept, changed = (
            f"{sums[part]} of {sums[whole]} ({sums[part] / sums[whole]:.1%})" if sums[whole] else "none"
            for part, whole in (("kept", "causes"), ("changed", "observations"))
        )
        print(f"| {title} | {kept} | {changed} | {sums['late_ids']} |", flush=True)
    print("\nThe targets are at least 98% and at most 1%. A cause must have its own id in every window.")


def print_scenarios(seeds: int) -> None:
    print_steady(
        (f"{name}, {slo}", (follow_scenario(each, slo_of(each)) for each in load_scenarios(system, LARGE_SCENARIOS)))
        for system, name in SYSTEMS.items()
        for slo, slo_of in SLOS.items()
    )


def print_edited(seeds: int) -> None:
    print("| System | One cause | Its states are as expected | The other stays known |\n" + "| --- " * 4 + "|")
    for system, name in SYSTEMS.items():
        scenarios = list(load_scenarios(system, LARGE_SCENARIOS))
        for title, (kept, expected) in EDITS.items():
            told = [follow_scenario(each, each.paper_slo, kept).of_causes() for each in scenarios]
            counts = (
                sum(bool(re.fullmatch(wanted, states[place])) for states in told)
                for place, wanted in enumerate((expected, "Nk+"))
            )
            print(f"| {name} | {title} | {' | '.join(f'{count} of {len(told)}' for count in counts)} |", flush=True)


def print_spans(seeds: int) -> None:
    pairs = [(one, other) for place, one in enumerate(EVERY_KIND) for other in EVERY_KIND[:place]]
    faulty = (
        follow_shop([pair] * WINDOWS, healthy_latency(99 if seed % 2 else 95), seed)
        for seed, pair in enumerate(pairs * seeds)
    )
    tails = (
        follow_shop([()] * 3 * WINDOWS, healthy_latency(percentile), seed)
        for seed, percentile in enumerate((80, 90, 95) * seeds)
    )
    print_steady([("Two faults, of each pair of kinds", faulty), ("No fault, SLO at p80 to p95", tails)])


def print_stories(seeds: int) -> None:
    print("| Simulated history | Seeds as expected | States |\n| --- | --- | --- |")
    for title, story in STORIES.items():
        outcomes = [tell(story, seed) for seed in range(seeds)]
        shown = ", ".join(f"`{states}`" for states in min(outcomes)[1])
        print(f"| {title} | {sum(right for right, _ in outcomes)} of {seeds} | {shown} |", flush=True)
    print("\nA letter a window: New, known, Regressed, Improved, x for resolved. Where a seed went wrong, it is shown.")


PARTS = {"scenarios": print_scenarios, "edited": print_edited, "spans": print_spans, "stories": print_stories}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, default="scenarios")
    parser.add_argument("--seeds", type=int, default=1, help="how often to play each simulated history")
    arguments = parser.parse_args()
    PARTS[arguments.part](arguments.seeds)


if __name__ == "__main__":
    main()
