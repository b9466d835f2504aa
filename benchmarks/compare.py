"""Sets delagd beside the techniques that its paper compares with, on the labelled scenarios (docs/comparison.md)."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import click
import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import delagd
from benchmarks.baselines.clustering import hierarchical, k_means
from benchmarks.baselines.cotr import cotr
from benchmarks.baselines.decaf import decaf
from benchmarks.baselines.krsa import krsa
from benchmarks.baselines.rankers import llr, xlr
from benchmarks.scenarios import SYSTEMS, Scenario, load_scenarios, q_f1, spread
from delagd.model.predicates import matching_rows
from delagd.model.table import Mask, RequestTable

SLOWED_SHARE = 0.2
"""Of the latency that a cause adds. The scenarios divide a cause's delay among at most three RPCs."""

T = TypeVar("T")


class Selection(NamedTuple):
    """How well a technique selected the requests of each cause."""

    q_f1: float
    patterns: int
    seconds: float


class Naming(NamedTuple):
    """How well a technique named the slowed RPCs."""

    named: int
    precision: float
    recall: float
    causes_reached: float
    seconds: float


def slowed_rpcs(scenario: Scenario) -> list[set[str]]:
    """For each cause, the RPCs that it slows, callers of a delayed RPC included. Reads the labels, for scoring only.

    Both quartiles must move: the median of an RPC that is slow at random half of the time jumps by chance.
    """

    def shift(values: np.ndarray, cause: int) -> float:
        affected, healthy = values[scenario.causes == cause], values[scenario.causes == 0]
        return float(min(np.percentile(affected, [25, 75]) - np.percentile(healthy, [25, 75])))

    return [
        {rpc for rpc, times in scenario.times.items() if shift(times, cause) >= least}
        for cause in np.unique(scenario.causes[scenario.causes > 0])
        for least in [SLOWED_SHARE * shift(scenario.latency, cause)]
    ]


def score_naming(named: Collection[str], slowed: Sequence[set[str]], seconds: float) -> Naming:
    truth = set().union(*slowed)
    right = len(truth.intersection(named))
    reached = float(np.mean([not rpcs.isdisjoint(named) for rpcs in slowed]))
    return Naming(len(named), right / max(len(named), 1), right / max(len(truth), 1), reached, seconds)


def compare(scenario: Scenario, seed: int) -> tuple[dict[str, Selection], dict[str, Naming]]:
    latency, slo, rpcs = scenario.latency, scenario.paper_slo, list(scenario.times)
    matrix = np.column_stack(list(scenario.times.values()))
    slowed = slowed_rpcs(scenario)
    selections, namings = {}, {}

    def select(answers: Sequence[Sequence[Mask]], seconds: float) -> Selection:
        """Of a clustering's answers the labels choose the best, as in the paper."""
        best = max(answers, key=lambda matches: q_f1(matches, scenario.causes))
        return Selection(q_f1(best, scenario.causes), len(best), seconds)

    table = RequestTable(scenario.name, latency, scenario.times)
    for method in ("default", "paper"):
        result, seconds = _timed(delagd.detect, scenario.times, latency, slo, method=method, seed=seed)
        matches = [matching_rows(pattern.predicates, table) for pattern in result.patterns]
        named = {predicate.rpc for pattern in result.patterns for predicate in pattern.predicates}
        selections[f"delagd, {method}"] = select([matches], seconds)
        namings[f"delagd, {method}"] = score_naming(named, slowed, seconds)

    selections["KrSa"] = select(*_timed(lambda: [krsa(matrix, latency, slo, seed)]))
    selections["CoTr"] = select(*_timed(lambda: [cotr(matrix, latency, slo, seed)]))
    selections["DeCaf"] = select(*_timed(lambda: [decaf(matrix, latency > slo, seed)]))
    selections["K-means"] = select(*_timed(k_means, matrix, seed))
    selections["Hierarchical"] = select(*_timed(hierarchical, matrix))

    rankings = {"LLR": _timed(llr, matrix, latency), "XLR": _timed(xlr, matrix, latency, seed)}
    for name, (columns, seconds) in rankings.items():
        namings[name] = score_naming([rpcs[column] for column in columns], slowed, seconds)
    return selections, namings


def _timed(technique: Callable[..., T], *arguments: object, **options: object) -> tuple[T, float]:
    start = time.process_time()
    return technique(*arguments, **options), time.process_time() - start


def print_selections(selections: dict[str, dict[str, list[Selection]]]) -> None:
    print("| System | Technique | Mean Q_F1 | Quartiles | Worst | Patterns, median | CPU seconds, median |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for system, techniques in selections.items():
        for name, runs in techniques.items():
            quality, patterns, seconds = zip(*runs, strict=True)
            print(f"| {system} | {name} | {spread(quality)} | {np.median(patterns):g} | {np.median(seconds):.3f} |")


def print_namings(namings: dict[str, dict[str, list[Naming]]]) -> None:
    print("| System | Technique | RPCs named | Precision | Recall | Causes reached | CPU seconds, median |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for system, techniques in namings.items():
        for name, runs in techniques.items():
            named, *shares, seconds = zip(*runs, strict=True)
            means = " | ".join(f"{np.mean(share):.2f}" for share in shares)
            print(f"| {system} | {name} | {np.mean(named):.1f} | {means} | {np.median(seconds):.3f} |")


def draw(selections: dict[str, dict[str, list[Selection]]], path: Path) -> None:
    """A row a system: every scenario's quality on the left, and its time on the right."""
    figure = Figure(figsize=(9, 3 * len(selections)), layout="constrained")
    rows = figure.subplots(len(selections), 2, sharex="col", sharey=True, squeeze=False, width_ratios=[3, 2])
    for (system, techniques), (quality, speed) in zip(selections.items(), rows, strict=True):
        for axes, field in ((quality, "q_f1"), (speed, "seconds")):
            for position, (name, runs) in enumerate(techniques.items()):
                values = [getattr(run, field) for run in runs]
                colour = "tab:blue" if name.startswith("delagd") else "tab:gray"
                axes.scatter(values, position + np.linspace(-0.2, 0.2, len(values)), s=12, color=colour, alpha=0.6)
                axes.vlines(np.mean(values), position - 0.35, position + 0.35, color="black")
            axes.grid(axis="x", alpha=0.3)
        quality.set_title(system, loc="left")
        quality.set_yticks(range(len(techniques)), list(techniques))
    quality.invert_yaxis()
    quality.set_xlabel("Q_F1 (a dot a scenario; the bar is the mean)")
    speed.set(xscale="log", xlabel="CPU seconds")
    figure.savefig(path, dpi=100)


@click.command(help=__doc__)
@click.option("--last", default=49, show_default=True, type=click.IntRange(0), help="Number of the last scenario.")
@click.option("--seed", default=0, show_default=True, type=click.IntRange(0))
@click.option("--plot", default="docs/images/comparison.png", show_default=True, type=click.Path(path_type=Path))
def main(last: int, seed: int, plot: Path) -> None:
    plot.parent.mkdir(parents=True, exist_ok=True)
    selections = {title: defaultdict(list) for title in SYSTEMS.values()}
    namings = {title: defaultdict(list) for title in SYSTEMS.values()}
    with threadpool_limits(1):
        for system, title in SYSTEMS.items():
            for scenario in tqdm(list(load_scenarios(system, range(last + 1))), desc=title, disable=None):
                for runs, scores in zip((selections, namings), compare(scenario, seed), strict=True):
                    for name, score in scores.items():
                        runs[title][name].append(score)
    print_selections(selections)
    print()
    print_namings(namings)
    draw(selections, plot)


if __name__ == "__main__":
    main()
