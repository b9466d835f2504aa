"""What reading only as much as the answer needs saves the cluster, and what it costs the answer.

Each class has 100,000 requests in its window, and a baseline of four healthy hours. The store is a stand-in in
another process of this machine.
"""

import argparse
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
import yaml

from benchmarks.volume import MIB, SPANS, watch
from benchmarks.volume_server import HOUR, WINDOW, pool, replaying
from delagd.analysis.analyze import analyze
from delagd.analysis.doubt import is_settled
from delagd.changes import Baseline, summarize
from delagd.config.classes import RequestClass
from delagd.config.source import ElasticsearchSettings
from delagd.config.spans import RootSelector, SpanRules
from delagd.execution.base import InlineExecutor
from delagd.model.duration import Duration
from delagd.model.window import Window
from delagd.simulation.system import Fault
from delagd.sources.cluster.source import ClusterSource

REQUESTS = 100_000
EARLIER_HOURS = 4
RARE_SPANS = 12
"""Reading everything many times takes long, and the number of spans has no part in which requests are read."""
TWO_CAUSES = (Fault({"service0:get": 200}, 0.03), Fault({"service3:get": 300}, 0.02))
LOADS = {
    "two causes, on 3% and 2%": (TWO_CAUSES, None),
    "two causes, on 20% and 10%": ((Fault({"service0:get": 200}, 0.2), Fault({"service3:get": 200}, 0.1)), None),
    "healthy, no violation": ((), None),
    "healthy, SLO at the p95": ((), 95),
}
RARE = {
    "2% of the violations": ((Fault({"service0:get": 200}, 0.098), Fault({"service3:get": 200}, 0.002)), None),
    "0.1% of requests, beside a cause on 3%": ((TWO_CAUSES[0], Fault({"service3:get": 200}, 0.001)), None),
    "0.1% of requests, SLO at the p95": ((Fault({"service3:get": 200}, 0.001),), 95),
}
"""The faults, and the percentile of healthy latency that is the SLO; without one it is 100 ms above the median."""


def slo_of(spans, percentile):
    healthy = pool(spans, 10_000, ()).latency
    return round(np.percentile(healthy, percentile) if percentile else np.median(healthy) + 100, 1)


def read_and_analyze(url, slo_ms, *, everything):
    source = ClusterSource(ElasticsearchSettings(urls=(url,)), SpanRules())
    home = RequestClass(
        name="home", root=RootSelector(service="web", operation="GET /"), slo=Duration(milliseconds=slo_ms)
    )
    earlier = (Window(WINDOW.start - n * HOUR, WINDOW.end - n * HOUR) for n in range(EARLIER_HOURS, 0, -1))
    baseline = Baseline(
        [summarize(source.read(home, each, InlineExecutor(), lambda _: True).table) for each in earlier]
    )
    enough = None if everything else partial(is_settled, slo_ms=slo_ms, baseline=baseline)
    reading = source.read(home, WINDOW, InlineExecutor(), enough)
    return reading, analyze(reading.table, slo_ms, baseline=baseline)


def impact_in(result, fault):
    (rpc,) = fault.effects
    return sum(pattern.impact for pattern in result.patterns if pattern.changed and rpc in pattern.culprits)


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_head(*columns):
    print(f"\n| {' | '.join(columns)} |\n| ---" + " | ---:" * (len(columns) - 1) + " |")


def load(seeds):
    with replaying(REQUESTS, SPANS, TWO_CAUSES, 0, EARLIER_HOURS) as (url, _):
        whole = read_and_analyze(url, slo_of(SPANS, None), everything=True)[0].cost
    print(f"Reading everything takes {whole['searches']:,} searches and {whole['documents']:,} documents.")
    print(f"Each row is the worst of {seeds} seeds.")
    print_head("Window", "Traces", "Searches", "Documents", "Counts off by", "Changed causes", "Impact off by")
    for title, (faults, percentile) in LOADS.items():
        slo_ms, figures, named = slo_of(SPANS, percentile), [], set()
        for seed in range(seeds):
            with replaying(REQUESTS, SPANS, faults, seed, EARLIER_HOURS) as (url, _):
                reading, result = read_and_analyze(url, slo_ms, everything=False)
            truth = pool(SPANS, REQUESTS, faults, seed)
            slow = truth.latency > slo_ms
            miscounted = abs(result.requests - REQUESTS) + abs(result.violations - int(slow.sum()))
            errors = [
                abs(impact_in(result, f) / np.mean(slow & hit) - 1) for f, hit in zip(faults, truth.struck, strict=True)
            ]
            named.add(sum(bool(pattern.changed) for pattern in result.patterns))
            cost = reading.cost
            figures.append(
                (len(reading.table), cost["searches"], cost["documents"], miscounted, max(errors, default=0))
            )
        traces, searches, documents, miscounted, error = map(max, zip(*figures, strict=True))
        share, causes = f"1/{whole['documents'] / documents:.1f}", " or ".join(map(str, sorted(named)))
        print_row(title, f"{traces:,}", searches, share, miscounted, causes, f"{error:.1%}" if faults else "")


def rare(seeds):
    print_head(
        f"A rare cause, in requests of {RARE_SPANS} spans", "Found in a sample", "With everything read", "Traces"
    )
    for title, (faults, percentile) in RARE.items():
        slo_ms, found, traces = slo_of(RARE_SPANS, percentile), [0, 0], 0
        for seed in range(seeds):
            with replaying(REQUESTS, RARE_SPANS, faults, seed, EARLIER_HOURS) as (url, _):
                for everything in (False, True):
                    reading, result = read_and_analyze(url, slo_ms, everything=everything)
                    found[everything] += impact_in(result, faults[-1]) > 0
                    traces = traces if everything else max(traces, len(reading.table))
        print_row(title, *(f"{times} of {seeds}" for times in found), f"{traces:,}")


def classes(_):
    """The daemon's own `backfill`, with every default. The hour before is stored first, and not measured."""
    print_head("Twenty classes", "Wall time", "CPU", "Largest process, MiB", "Together, MiB")
    for title in ("two causes, on 3% and 2%", "healthy, SLO at the p95"):
        faults, percentile = LOADS[title]
        home = {"root": {"service": "web", "operation": "GET /"}, "slo": f"{slo_of(SPANS, percentile)}ms"}
        with replaying(REQUESTS, SPANS, faults, 0, EARLIER_HOURS) as (url, _), TemporaryDirectory() as folder:
            config = Path(folder, "delagd.yaml")
            settings = {"source": {"type": "elasticsearch", "urls": [url]}, "history": {"path": "delagd.db"}}
            settings["classes"] = [
                {"name": f"home-{number}", **home, "root": dict(home["root"])} for number in range(20)
            ]
            config.write_text(yaml.safe_dump(settings))
            backfill(config, WINDOW.start)
            others, began = set(psutil.Process().children()), time.perf_counter()
            with ThreadPoolExecutor(1) as thread:
                cpu, peaks, together = watch(done := thread.submit(backfill, config, WINDOW.end), others)
                done.result()
            times = f"{time.perf_counter() - began:.0f} s", f"{cpu:.0f} s"
        print_row(title, *times, round(max(peaks.values()) / MIB), round(together / MIB))


def backfill(config, end):
    period = ("--from", (end - HOUR).isoformat(), "--to", end.isoformat())
    subprocess.run([sys.executable, "-m", "delagd", "backfill", "-c", config, *period], check=True, capture_output=True)


def main():
    parts = {each.__name__: each for each in (load, rare, classes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else parts:
        parts[name](arguments.seeds)


if __name__ == "__main__":
    main()
