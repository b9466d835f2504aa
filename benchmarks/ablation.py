"""What each rule is worth, by turning it off: `python -m benchmarks.ablation [detector] [comparison]`."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from unittest.mock import patch

import numpy as np

from benchmarks import answers, cases, changes, changes_simulated, edits, kinds, properties
from benchmarks.quality import SPLITS, f1_of, held_out, plain_table, seed_agreement, tail_tables
from benchmarks.scenarios import SYSTEMS, Scenario, load_scenarios, q_f1
from benchmarks.simulated import KINDS, Trial, few_violations
from delagd.causes.detector_input import times_only
from delagd.detection.default.detector import find_patterns
from delagd.model.predicates import Predicate, matching_rows
from delagd.model.table import RequestTable

Rules = dict[str, tuple[str, object]]
"""By rule: what to replace within its package, and by what."""

DETECTOR: Rules = {
    "breaks": ("detector.find_causes", lambda *_: []),
    "a tail's foot": ("breaks._foot", lambda _, rank, *__: rank),
    "tails": ("detector.find_tails", lambda *_: []),
    "weak tails left out": ("tails._is_news", lambda *_: True),
    "natural modes left out": ("causes._is_natural", lambda *_: False),
    "revisions": ("search.revisions", lambda *_: ()),
    "evolution": ("search.evolve", lambda _, start, __: start),
    "splitting": ("separation.Separation.split", lambda _, rule: [rule]),
    "inherited modes": ("separation.Separation._is_inherited", lambda *_: False),
    "distinctness": ("separation.Separation.distinct", lambda _, rules: rules),
    "pruning": ("causes.pruned", lambda rule, *_: rule),
    "near misses": ("detector.with_near_misses", lambda _: None),
}


def _always(value: object) -> Callable[..., object]:
    return lambda *_, **__: value


COMPARISON: Rules = {
    "a floor for sites": ("numbers.FLOOR", 1e-6),
    "a wider floor for services and tails": ("numbers.WIDE_FLOOR", 0.06),
    "drift": ("numbers.DRIFT", 0),
    "drift between windows": ("evidence._drift", _always(0)),
    "unsteady tails": ("numbers.UNSTEADY", 1),
    "one witness a moment": ("summary._LONGEST_MOMENT_S", 1e-6),
    "slow paths": ("numbers.SELDOM", 1),
    "the test of services": ("signs.Pair.in_services", _always(())),
    "the test of the latency": ("signs.Pair.in_latency", _always(None)),
    "failures": ("signs.Pair.failures", _always(())),
    "refused calls": ("profile.Profile.answerer", lambda profile, site, _: profile.owner(site)),
    "unanswered calls compared with their links": ("baseline.Baseline.unanswered", lambda baseline, _: baseline),
    "new links in place of old ones": ("signs.Pair.replaced_ms", _always(0)),
    "added calls at their usual price": ("balance.Balance._slower_ms", _always(0)),
    "stalls anywhere in a service": ("comparison._stalls_anywhere", _always(False)),
    "calls counted at links": ("graph.SiteTree.is_entry", _always(False)),
    "calls no longer hidden": ("balance.Balance.unhidden", _always(())),
    "the balance": ("balance.Balance.kept", lambda _, sign: sign),
    "longer spans where spans changed": ("balance.Balance.is_disturbed", _always(False)),
    "renamed spans": ("comparison.renamed_rpcs", _always({})),
    "a common factor": ("comparison._common_factor", _always(None)),
    "zones": ("changed.laid_to_zones", lambda _, effects: effects),
    "the sampler's notice": ("notices.sampling", _always(None)),
    "the traffic's notice": ("notices.traffic", _always(None)),
    "links laid to few services": ("attribution._lay_links", lambda delays, *_: {each: each[1] for each in delays}),
    "dwarfed delays left out": ("comparison._is_dwarfed", _always(False)),
    "the test of the SLO": ("signs.Pair.over_slo", _always(None)),
    "doubt": ("comparison._DOUBTFUL", np.inf),
    "harm ruled out": ("comparison._is_harm_ruled_out", _always(True)),
    "broad changes undone before the search": ("changed.ChangedWindow.without_broad_changes", lambda self: self._table),
    "changes that stall together": ("changed.stall_together", _always(False)),
    "patterns of one cause joined": ("analysis.merge_causes", lambda _, __, causes: list(causes)),
    "small tails beside a cause left out": ("merging._Merger.is_small_extra", _always(False)),
    "symptoms that part causes": ("merging._Merger._differ_in_a_symptom", _always(False)),
    "stalls joined": ("merging.stall_together", _always(False)),
    "pauses": ("mechanisms._stalled_sites", _always(0)),
    "bounds on the deepest call": ("analysis.deepen", lambda _, predicates, __: list(predicates)),
    "no bound that restates the latency": ("detector_input.restates_latency", _always(False)),
    "the first repeated call": ("blame._Contrast._first_repeated", lambda _, site: site),
    "tags": ("tags._most_telling", _always(None)),
}


@contextmanager
def without(rule: str) -> Iterator[None]:
    target, stand_in = COMPARISON[rule]
    forget = changes.profile_of.cache_clear if target.startswith(("summary", "graph")) else lambda: None
    forget()
    with patch(f"delagd.causes.{target}", stand_in):
        yield
    forget()


def is_right(case: str) -> bool:
    """Of any case that the rules of the comparison are tried on."""
    if case in cases.CASES:
        return not cases.faults_in(case)
    if case in kinds.VARIATIONS:
        return kinds.answer_to(case) == kinds.VARIATIONS[case].answer
    if case in changes_simulated.KINDS:
        return changes_simulated.is_found(case, 0)
    if case in answers.DETAILS:
        return answers.DETAILS[case]()
    if case in _EDITS:
        return not properties.new_suspects(*_EDITS[case])
    (outcome,) = changes.incident_outcomes(f"{case}.")
    return outcome.suspects == [outcome.faulty] * bool(outcome.faulty)


_EDITS = {f"{edit.__name__} {seed}": (edit, seed) for edit in (edits.join, edits.switch_off) for seed in range(3)}


def _without_each(package: str, rules: Rules) -> Iterator[str]:
    for name in ("nothing", *rules):
        target, stand_in = rules.get(name, ("", None))
        with patch(f"delagd.{package}.{target}", stand_in) if target else nullcontext():
            yield name


def _patterns(table: RequestTable, slo_ms: float, seed: int = 0) -> list[list[Predicate]]:
    columns = times_only(table)
    return [columns.predicates(box) for box in find_patterns(columns.problem(slo_ms), seed)]


def _labelled(trials: Sequence[Trial]) -> tuple[float, list[int]]:
    """Mean Q_F1, and the number of predicates for each cause in every trial."""
    scores, lengths = [], []
    for scenario, slo_ms in trials:
        table = plain_table(scenario)
        found = _patterns(table, slo_ms)
        scores.append(q_f1([matching_rows(each, table) for each in found], scenario.causes))
        lengths.append(sum(map(len, found)) / scenario.causes.max())
    return float(np.mean(scores)), lengths


def _tail_f1(tables: Sequence[RequestTable]) -> float:
    splits = (split for table in tables for split in held_out(table, SPLITS))
    return float(np.mean([f1_of(unseen, slo, _patterns(seen, slo)) for seen, unseen, slo in splits]))


def _agreement(tables: Sequence[RequestTable]) -> float:
    """Between seeds, on tails, where many patterns are nearly as good."""

    def of(table: RequestTable) -> float:
        slo_ms = float(np.percentile(table.latency, 90))
        return seed_agreement(table, lambda seed: _patterns(table, slo_ms, seed))

    return float(np.mean(list(map(of, tables))))


def detector() -> None:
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
    for name in _without_each("detection.default", DETECTOR):
        start = time.process_time()
        scores, lengths = zip(*map(_labelled, works.values()), strict=True)
        cells = " | ".join(f"{score:.3f}" for score in (*scores, _tail_f1(tails), _agreement(tails)))
        seconds = time.process_time() - start
        whole_seconds = whole_seconds or seconds
        print(
            f"| {name} | {cells} | {np.concatenate(lengths).mean():.2f} | {seconds / whole_seconds:.1f} |", flush=True
        )


def comparison() -> None:
    made = [*cases.CASES, *kinds.VARIATIONS, "a call no longer hidden", *_EDITS, *answers.DETAILS]
    print(
        f"\n| Without | Right, of {len(made)} | First | And alone | Without a fault | Breaks |\n" + "| --- " * 6 + "|"
    )
    wrong_anyway: list[str] = []
    for name in ("nothing", *COMPARISON):
        with without(name) if name in COMPARISON else nullcontext():
            wrong = [each for each in made if not is_right(each)]
            outcomes = list(changes.incident_outcomes())
        faults = [each for each in outcomes if each.faulty]
        counts = (
            len(made) - len(wrong),
            sum(each.suspects[:1] == [each.faulty] for each in faults),
            sum(each.suspects == [each.faulty] for each in faults),
            sum(bool(each.suspects) for each in outcomes if not each.faulty),
        )
        wrong += [each.name for each in outcomes if each.suspects != [each.faulty] * bool(each.faulty)]
        wrong_anyway = wrong_anyway or wrong
        broken = [each for each in wrong if name == "nothing" or each not in wrong_anyway]
        print(f"| {name} | {' | '.join(map(str, counts))} | {'; '.join(broken[:4])} |", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("detector", "comparison"):
        {"detector": detector, "comparison": comparison}[part]()
