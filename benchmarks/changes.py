"""Whether the right service is suspected, and no innocent one: `python -m benchmarks.changes`."""

import csv
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from threadpoolctl import threadpool_limits

import delagd
from benchmarks import cases, kinds
from benchmarks.changes_simulated import KINDS, NO_CHANGES, is_found, is_quiet
from benchmarks.recordings import simulated_table
from benchmarks.scenarios import data_folder, load_scenarios
from benchmarks.speed import REQUESTS, resampled, seconds
from delagd.causes import Baseline, Profile, analyze, compare, summarize
from delagd.causes.profile import LATENCY
from delagd.config.spans import SpanRules
from delagd.formats.files import read_files
from delagd.model.table import RequestTable
from delagd.simulation.shop import SHOP, SHOP_SLO_MS
from delagd.simulation.system import Fault
from delagd.simulation.traffic import simulate

TRIALS = 25
SHOP_ROOT = "gateway:POST /checkout/{cart_id}"
SHOP_BASELINES = ("healthy", "healthy-2")
BASELINE_CHOICES = (SHOP_BASELINES, SHOP_BASELINES[:1], SHOP_BASELINES[1:])


class Outcome(NamedTuple):
    name: str
    faulty: str | None
    suspects: list[str]
    by_simple_rule: str | None


@cache
def tables(*paths: Path) -> dict[str, RequestTable]:
    rules = SpanRules(attributes=("tenant.id", "cart.size"))
    return {root: reading.table for root, reading in read_files(paths, rules).items()}


@cache
def profile_of(root: str, *paths: Path) -> Profile:
    return summarize(tables(*paths)[root])


def simple_rule(now: Profile, before: Profile) -> str | None:
    """The largest gain in mean self time, with link time laid to the callee, if it is a tenth of the latency."""
    gains: Counter[str] = Counter()
    for profile, sign in ((now, 1), (before, -1)):
        for site, each in profile.sites.items():
            gains[profile.owner(site)] += sign * each.share * each.own_ms
    ((service, gain_ms),) = gains.most_common(1)
    return service if gain_ms > before.spreads[LATENCY].mean / 10 else None


def _outcome(name: str, faulty: str | None, path: Path, healthy: Sequence[Path]) -> Outcome:
    """Of every root that the baseline has. The simple rule looks at the commonest."""
    pairs = [(profile_of(root, path), profile_of(root, *healthy)) for root in tables(path) if root in tables(*healthy)]
    strengths: Counter[str] = Counter()
    for sign in (sign for now, before in pairs for sign in compare(now, Baseline([before])).signs if sign.service):
        strengths[sign.service] += sign.strength
    return Outcome(name, faulty, [each for each, _ in strengths.most_common()], simple_rule(*pairs[0]))


def shop_outcomes(baselines: Sequence[str] = SHOP_BASELINES) -> Iterator[Outcome]:
    """A healthy file is never its own baseline."""
    folder = data_folder() / "shop"
    for name, truth in json.loads((folder / "truth.json").read_text()).items():
        if healthy := [folder / f"{each}.jsonl.gz" for each in baselines if each != name]:
            yield _outcome(name, truth["faulty_service"], folder / f"{name}.jsonl.gz", healthy)


def incident_outcomes(only: str = "") -> Iterator[Outcome]:
    folder = data_folder() / "incidents"
    with (folder / "cases.csv").open(newline="") as lines:
        for case in (each for each in csv.DictReader(lines) if each["file"].startswith(only)):
            name = case["file"].removesuffix(".jsonl.gz")
            yield _outcome(name, case["service"] or None, folder / case["file"], [folder / case["baseline"]])


def _print_recorded(name: str, outcomes: Sequence[Outcome]) -> None:
    faults, quiet = ([each for each in outcomes if bool(each.faulty) == wanted] for wanted in (True, False))
    counts = (
        f"{sum(each.suspects[:1] == [each.faulty] for each in faults)} of {len(faults)}",
        f"{sum(each.suspects == [each.faulty] for each in faults)}",
        f"{sum(bool(each.suspects) for each in quiet)} of {len(quiet)}",
        f"{sum(each.by_simple_rule == each.faulty for each in faults)}",
        f"{sum(bool(each.by_simple_rule) for each in quiet)}",
    )
    print(f"| {name} | {' | '.join(counts)} |", flush=True)


def _print_simulated() -> None:
    print(f"\n| Simulated, {TRIALS} trials each | Right |\n| --- | --- |")
    for kind in KINDS:
        print(f"| {kind} | {sum(is_found(kind, seed) for seed in range(TRIALS))} |", flush=True)
    for kind in NO_CHANGES:
        print(f"| no change: {kind} | {sum(is_quiet(kind, seed) for seed in range(TRIALS))} |", flush=True)


def _print_cost() -> None:
    print(f"\n| {REQUESTS:,} requests | Time with a baseline, over that without |\n| --- | --- |")
    scenario = next(iter(load_scenarios("trainticket", [0])))
    times, latency = resampled(scenario, REQUESTS, continuous=True)
    healthy = {rpc: values[latency < scenario.paper_slo] for rpc, values in times.items()}
    job, before = (times, latency, scenario.paper_slo), (healthy, latency[latency < scenario.paper_slo])
    ratio = seconds(lambda: delagd.detect(*job, baseline=before)) / seconds(lambda: delagd.detect(*job))
    print(f"| {scenario.name}, summarising the baseline too | {ratio:.2f} |", flush=True)
    faults = [Fault({"cart:get": 150}, 0.5, pod=1), Fault({"db:query": 30}, 0.05, kind="calls")]
    table = simulated_table(simulate(SHOP, REQUESTS, faults=faults))
    baseline = Baseline([summarize(simulated_table(simulate(SHOP, 2000, seed=seed))) for seed in range(1, 9)])
    with_it, without = (seconds(lambda b=b: analyze(table, SHOP_SLO_MS, baseline=b)) for b in (baseline, None))
    print(f"| simulated spans, against 8 windows | {with_it / without:.2f} |")


def main() -> None:
    print("| Recordings | Right first | And alone | Named without a fault | A simple rule: right | Without a fault |")
    print("| --- " * 6 + "|")
    for baselines in BASELINE_CHOICES:
        _print_recorded(f"shop, against {' and '.join(baselines)}", list(shop_outcomes(baselines)))
    _print_recorded("incidents", list(incident_outcomes()))
    print(f"\nMade-up and live cases: {sum(not cases.faults_in(each) for each in cases.CASES)} of {len(cases.CASES)}.")
    answers = [
        (kinds.answer_to(name, seed), each.answer) for name, each in kinds.VARIATIONS.items() for seed in range(10)
    ]
    print(f"Variations, ten seeds each: {sum(one == other for one, other in answers)} of {len(answers)}.")
    _print_simulated()
    with threadpool_limits(1):
        _print_cost()


if __name__ == "__main__":
    main()
