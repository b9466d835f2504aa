"""How well the detectors find causes, and whether they keep silent: `python -m benchmarks.quality`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations
from statistics import median

import numpy as np

import delagd
from benchmarks.recordings import flat_table, healthy_recordings, simulated_table
from benchmarks.scenarios import SYSTEMS, Scenario, load_scenarios, q_f1, spread
from benchmarks.simulated import KINDS, Trial
from delagd.causes import analyze, score
from delagd.model.predicates import Predicate, matching_rows
from delagd.model.results import Method, Result
from delagd.model.rows import rows_of
from delagd.model.table import Mask, RequestTable
from delagd.simulation.shop import SHOP
from delagd.simulation.system import Fault
from delagd.simulation.traffic import simulate

TRIALS, SPLITS = 20, 12
_HEADER = "| Mean Q_F1 | Quartiles | Worst | Median patterns (causes) |"


def matches(result: Result, table: RequestTable) -> list[Mask]:
    return [matching_rows(pattern.predicates, table) for pattern in result.patterns]


def detected(scenario: Scenario, slo_ms: float, method: Method = "default", seed: int = 0) -> list[Mask]:
    result = delagd.detect(scenario.times, scenario.latency, slo_ms, method=method, seed=seed)
    return matches(result, RequestTable("requests", scenario.latency, scenario.times))


def detected_in_spans(scenario: Scenario, slo_ms: float) -> list[Mask]:
    """With the wide table: self times, calls and attributes too."""
    table = flat_table(scenario) if scenario.traffic is None else simulated_table(scenario.traffic)
    return matches(analyze(table, slo_ms), table)


def scored(trials: Iterable[Trial], detector: Callable[[Scenario, float], list[Mask]]) -> str:
    scores, patterns, causes = [], [], []
    for scenario, slo_ms in trials:
        found = detector(scenario, slo_ms)
        scores.append(q_f1(found, scenario.causes))
        patterns.append(len(found))
        causes.append(int(scenario.causes.max()))
    return f"{spread(scores)} | {median(patterns):g} ({median(causes):g})"


def false_alarms(tables: Sequence[RequestTable], rows: int, trials: int) -> int:
    """Each trial draws rows of one table, and shuffles their latency against everything else."""
    random, alarms = np.random.default_rng(rows), 0
    for trial in range(trials):
        table = tables[trial % len(tables)]
        drawn = rows_of(table, random.permutation(len(table))[:rows])
        random.shuffle(drawn.latency)
        alarms += bool(analyze(drawn, float(np.percentile(drawn.latency, random.choice([50, 80, 90, 99])))).patterns)
    return alarms


def seed_agreement(table: RequestTable, patterns_of: Callable[[int], Iterable[Sequence[Predicate]]]) -> float:
    """The least Jaccard index between the requests matched under any two of ten seeds."""
    matched = [
        np.any([np.zeros(len(table), dtype=bool), *(matching_rows(each, table) for each in patterns_of(seed))], axis=0)
        for seed in range(10)
    ]
    return min(
        (one & other).sum() / union if (union := (one | other).sum()) else 1.0
        for one, other in combinations(matched, 2)
    )


def default_agreement(table: RequestTable, slo_ms: float) -> float:
    return seed_agreement(table, lambda seed: [each.predicates for each in analyze(table, slo_ms, seed=seed).patterns])


def held_out(table: RequestTable, splits: int) -> Iterator[tuple[RequestTable, RequestTable, float]]:
    """Random halves, to search in and to score on, with the SLO at the p90 of the whole."""
    for seed in range(splits):
        seen, unseen = np.array_split(np.random.default_rng(seed).permutation(len(table)), 2)
        yield rows_of(table, seen), rows_of(table, unseen), float(np.percentile(table.latency, 90))


def f1_of(table: RequestTable, slo_ms: float, patterns: Iterable[Sequence[Predicate]]) -> float:
    matched = [np.zeros(len(table), dtype=bool), *(matching_rows(each, table) for each in patterns)]
    return score(table, slo_ms, np.any(matched, axis=0)).f1


def held_out_f1(table: RequestTable, method: Method, splits: int) -> list[float]:
    return [
        f1_of(unseen, slo_ms, [each.predicates for each in analyze(seen, slo_ms, method=method).patterns])
        for seen, unseen, slo_ms in held_out(table, splits)
    ]


def plain_table(scenario: Scenario, rows: Mask | slice = slice(None)) -> RequestTable:
    return RequestTable(
        scenario.name, scenario.latency[rows], {rpc: times[rows] for rpc, times in scenario.times.items()}
    )


def tail_tables(scenarios: dict[str, list[Scenario]]) -> list[tuple[str, RequestTable]]:
    healthy = [
        (f"{SYSTEMS[system]} 000, healthy rows", plain_table(each[0], each[0].causes == 0))
        for system, each in scenarios.items()
    ]
    return [*healthy_recordings(), *healthy]


def _print_shared(scenarios: dict[str, list[Scenario]]) -> None:
    print(f"| Scenarios | Method | SLO {_HEADER}\n" + "| --- " * 7 + "|")
    for system, each in scenarios.items():
        first = [(scenario, scenario.paper_slo) for scenario in load_scenarios(system, range(50))]
        by_paper = scored(first, lambda *trial: detected(*trial, "paper"))
        print(f"| {SYSTEMS[system]}, 000-049 | paper | the paper's | {by_paper} |")
        from_spans = scored(first, detected_in_spans)
        print(f"| {SYSTEMS[system]}, 000-049, as flat traces | default | the paper's | {from_spans} |")
        for name, slo in (("the paper's", "paper_slo"), ("healthy p95", "healthy_p95")):
            trials = [(scenario, getattr(scenario, slo)) for scenario in each]
            print(f"| {SYSTEMS[system]}, all {len(each)} | default | {name} | {scored(trials, detected)} |", flush=True)


def _print_simulated() -> None:
    print(f"\n| Simulated, {TRIALS} tables each | Columns {_HEADER}\n" + "| --- " * 6 + "|")
    for kind, make in KINDS.items():
        trials = [make(seed) for seed in range(TRIALS)]
        print(f"| {kind} | times | {scored(trials, detected)} |")
        print(f"| | all | {scored(trials, detected_in_spans)} |", flush=True)


def _print_silence(scenarios: dict[str, list[Scenario]]) -> None:
    plain = [plain_table(scenario) for each in scenarios.values() for scenario in each if len(scenario.latency) > 9_900]
    wide = [simulated_table(simulate(SHOP, 10_000, faults=[Fault({"cart:get": 150}, 0.5, pod=1)]))]
    print("\n| Shuffled rows | Tables with a pattern, times | All columns |\n| --- | --- | --- |")
    for rows in (200, 1_000, 10_000):
        print(
            f"| {rows:,} | {false_alarms(plain, rows, 1000)} of 1,000 | {false_alarms(wide, rows, 200)} of 200 |",
            flush=True,
        )


def _print_seeds(scenarios: dict[str, list[Scenario]], tails: list[tuple[str, RequestTable]]) -> None:
    groups = {SYSTEMS[system]: [(plain_table(s), s.paper_slo) for s in each[::4]] for system, each in scenarios.items()}
    groups["simulated"] = [(plain_table(s), slo) for make in KINDS.values() for s, slo in map(make, range(2))]
    groups["no fault, SLO at p90"] = [(table, float(np.percentile(table.latency, 90))) for _, table in tails]
    print("\n| Ten seeds on | Tables | Mean of the least Jaccard index | Quartiles | Worst |\n" + "| --- " * 5 + "|")
    for name, group in groups.items():
        print(f"| {name} | {len(group)} | {spread([default_agreement(*each) for each in group])} |", flush=True)


def _print_tails(tails: list[tuple[str, RequestTable]]) -> None:
    print(
        "\n| No fault, SLO at p90 | Requests | Method | Mean F1 on unseen half | Quartiles | Worst |\n"
        + "| --- " * 6
        + "|"
    )
    for name, table in tails:
        print(f"| {name} | {len(table):,} | default | {spread(held_out_f1(table, 'default', SPLITS))} |")
        print(f"| | | paper | {spread(held_out_f1(table, 'paper', SPLITS))} |", flush=True)


def main() -> None:
    scenarios = {system: list(load_scenarios(system)) for system in SYSTEMS}
    tails = tail_tables(scenarios)
    _print_shared(scenarios)
    _print_simulated()
    _print_silence(scenarios)
    _print_seeds(scenarios, tails)
    _print_tails(tails)


if __name__ == "__main__":
    main()
