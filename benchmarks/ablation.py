"""What each part of the default detector is worth, by turning it off: `python -m benchmarks.ablation`."""

import time
from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np
from delagd.detection.default.parts import Parts

from benchmarks.quality import SPLITS, held_out, plain_table, seed_agreement, tail_tables
from benchmarks.scenarios import SYSTEMS, Scenario, load_scenarios, q_f1
from benchmarks.simulated import KINDS, Trial, few_violations
from delagd.analysis.analyze import evaluate
from delagd.analysis.detector_input import times_only
from delagd.detection.default.detector import find_patterns
from delagd.model.predicates import Predicate, matching_rows
from delagd.model.table import RequestTable


def _patterns(table: RequestTable, slo_ms: float, parts: Parts, seed: int = 0) -> list[list[Predicate]]:
    columns = times_only(table)
    return [columns.predicates(box) for box in find_patterns(columns.problem(slo_ms), seed, parts)]


def _labelled(trials: Sequence[Trial], parts: Parts) -> tuple[float, list[int]]:
    """Mean Q_F1, and the number of predicates for each cause in every trial."""
    scores, lengths = [], []
    for scenario, slo_ms in trials:
        table = plain_table(scenario)
        found = _patterns(table, slo_ms, parts)
        scores.append(q_f1([matching_rows(each, table) for each in found], scenario.causes))
        lengths.append(sum(map(len, found)) / scenario.causes.max())
    return float(np.mean(scores)), lengths


def _tail_f1(tables: Sequence[RequestTable], parts: Parts) -> float:
    splits = (split for table in tables for split in held_out(table, SPLITS))
    return float(np.mean([evaluate(unseen, slo, _patterns(seen, slo, parts)).f1 for seen, unseen, slo in splits]))


def _agreement(tables: Sequence[RequestTable], parts: Parts) -> float:
    """Between seeds, on tails, where many patterns are nearly as good."""

    def of(table: RequestTable) -> float:
        slo_ms = float(np.percentile(table.latency, 90))
        return seed_agreement(table, lambda seed: _patterns(table, slo_ms, parts, seed))

    return float(np.mean(list(map(of, tables))))


def main() -> None:
    scenarios: dict[str, list[Scenario]] = {system: list(load_scenarios(system)) for system in SYSTEMS}
    shared = [scenario for each in scenarios.values() for scenario in each]
    works = {
        "Shared": [(scenario, scenario.paper_slo) for scenario in shared],
        "Shared, p95": [(scenario, scenario.healthy_p95) for scenario in shared],
        "Simulated": [make(seed) for make in KINDS.values() for seed in range(6)],
        "Few violations": [few_violations(seed) for seed in range(40)],
    }
    tails = [table for _, table in tail_tables(scenarios)]
    print(f"| Without | {' | '.join(works)} | Tails | Seeds | Predicates a cause | Time |\n" + "| --- " * 9 + "|")
    whole_seconds = 0.0
    for part in (None, *(field.name for field in fields(Parts))):
        parts, start = replace(Parts(), **{part: False}) if part else Parts(), time.process_time()
        scores, lengths = zip(*(_labelled(trials, parts) for trials in works.values()), strict=True)
        cells = " | ".join(f"{score:.3f}" for score in (*scores, _tail_f1(tails, parts), _agreement(tails, parts)))
        seconds = time.process_time() - start
        whole_seconds = whole_seconds or seconds
        name, length = (part or "nothing").replace("_", " "), np.concatenate(lengths).mean()
        print(f"| {name} | {cells} | {length:.2f} | {seconds / whole_seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
