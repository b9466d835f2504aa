"""Whether a cause keeps its id and a steady one its state: `python -m benchmarks.identity [--seeds N]`.

Labels are used only to tell which stored pattern is which cause, after each window has been stored.
"""

import argparse
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import numpy as np

from benchmarks.identity_stories import LETTERS, STORIES, Story
from benchmarks.replay import HOUR, START, replay_in
from benchmarks.scenarios import SYSTEMS, Scenario, load_scenarios
from delagd.config.spans import SpanRules
from delagd.formats.pages import decode_page
from delagd.history.views import PatternView
from delagd.model.predicates import matching_rows
from delagd.model.table import Mask, RequestTable
from delagd.simulation.documents import jaeger_documents
from delagd.simulation.shop import SHOP
from delagd.simulation.traffic import Traffic, simulate
from delagd.traces.build import build_readings

WINDOWS, LARGE_SCENARIOS, STORY_REQUESTS = 5, range(50), 800
SLOS: dict[str, Callable[[Scenario], float]] = {
    "the paper's": lambda scenario: scenario.paper_slo,
    "healthy p95": lambda scenario: scenario.healthy_p95,
}


def follow(
    windows: Iterable[tuple[RequestTable, Sequence[Mask]]], slo_ms: float
) -> tuple[list[list[str | None]], tuple[PatternView, ...]]:
    """Takes each window's table and the rows of each cause. Returns by cause its id in each window, and the history."""
    by_window = []
    with TemporaryDirectory() as folder, replay_in(Path(folder), slo_ms) as replay:
        for table, causes in windows:
            patterns = replay.play(table)
            by_window.append([_id_of(rows, table, slo_ms, patterns) for rows in causes])
    return [list(ids) for ids in zip(*by_window, strict=True)], patterns


def _id_of(cause: Mask, table: RequestTable, slo_ms: float, patterns: Sequence[PatternView]) -> str | None:
    """The open pattern whose violations are most like the cause's, if their F1 is at least a half."""
    violating, fits = table.latency > slo_ms, {}
    for view in patterns:
        hits = matching_rows(view.pattern.predicates, table) & violating
        if view.state != "resolved" and (hits & cause).any():
            fits[view.id] = 2 * (hits & cause).sum() / (hits.sum() + (cause & violating).sum())
    return max(fits, key=fits.get) if fits and max(fits.values()) >= 0.5 else None


def score_scenario(scenario: Scenario, slo_ms: float) -> Counter[str]:
    def window(rows: np.ndarray) -> tuple[RequestTable, list[Mask]]:
        times = {rpc: values[rows] for rpc, values in scenario.times.items()}
        return RequestTable("root", scenario.latency[rows], times), [scenario.causes[rows] == each for each in (1, 2)]

    ids, patterns = follow(map(window, np.array_split(np.arange(len(scenario.latency)), WINDOWS)), slo_ms)
    states = [each.state for view in patterns for each in view.observations[1:]]
    named = [each for cause in ids for each in set(cause)]
    return Counter(
        causes=len(ids),
        kept=sum(len(set(cause)) == 1 and cause[0] is not None and named.count(cause[0]) == 1 for cause in ids),
        observations=len(states),
        changed=sum(state != "known" for state in states),
        other_ids=sum(view.id not in named for view in patterns),
    )


def table_from_spans(traffic: Traffic) -> RequestTable:
    hits = [{"_source": document} for document in jaeger_documents(traffic)]
    page = decode_page("jaeger", msgspec.json.encode({"hits": {"hits": hits}}), SpanRules())
    (reading,) = build_readings([page.spans], SpanRules()).values()
    return reading.table


def tell(story: Story, seed: int) -> tuple[bool, list[str]]:
    """Whether it went as expected, and the states of each cause's first id, then those of any other id."""
    length = len(story.courses[0].faults)

    def window(place: int) -> tuple[RequestTable, list[Mask]]:
        faults = [course.faults[place] for course in story.courses]
        traffic = simulate(SHOP, STORY_REQUESTS, faults=faults, seed=seed, start=START + place * HOUR)
        return table_from_spans(traffic), traffic.struck

    ids, patterns = follow(map(window, range(length)), story.slo_ms)
    letters = {}
    for view in patterns:
        states = {each.window_end.hour - 1: each.state for each in view.observations}
        letters[view.id] = "".join(LETTERS[states.get(place)] for place in range(length))
    told = [letters.pop(next(filter(None, cause), None), "." * length) for cause in ids]
    right = all(re.fullmatch(course.expected, states) for course, states in zip(story.courses, told, strict=True))
    return right and not letters, [*told, *letters.values()]


def print_stories(seeds: int) -> None:
    print("| Simulated history | Seeds as expected | States |\n| --- | --- | --- |")
    for title, story in STORIES.items():
        outcomes = [tell(story, seed) for seed in range(seeds)]
        shown = ", ".join(f"`{states}`" for states in min(outcomes)[1])
        print(f"| {title} | {sum(right for right, _ in outcomes)} of {seeds} | {shown} |", flush=True)
    print(
        "\nA letter a window: New, known, Regressed, Improved, x for resolved. Where a seed went wrong, it is shown.\n"
    )


def print_scenarios() -> None:
    print("| System | SLO | Causes that keep one id | Steady observations that change state | Other ids |")
    print("| --- " * 5 + "|")
    for system, name in SYSTEMS.items():
        scenarios = list(load_scenarios(system, LARGE_SCENARIOS))
        for slo, slo_of in SLOS.items():
            sums = sum((score_scenario(scenario, slo_of(scenario)) for scenario in scenarios), Counter())
            kept, changed = (
                f"{sums[part]} of {sums[whole]} ({sums[part] / sums[whole]:.1%})"
                for part, whole in (("kept", "causes"), ("changed", "observations"))
            )
            print(f"| {name} | {slo} | {kept} | {changed} | {sums['other_ids']} |", flush=True)
    print("\nThe targets are at least 98% and at most 1%. A cause must have its own id in all five windows.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2, help="how often to play each simulated history")
    print_stories(parser.parse_args().seeds)
    print_scenarios()


if __name__ == "__main__":
    main()
