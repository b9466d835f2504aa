"""What one class's run costs, from the cluster to its patterns: above the cap or, with --workers, spread out.

The store is a stand-in in another process of this machine, so the times leave out a real cluster's work and the
network. Memory is resident memory at its peak. Dask's scheduler counts neither there nor under CPU.
"""

import argparse
import multiprocessing
import os
import resource
import sys
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
import urllib3

from benchmarks.volume_server import WINDOW, pool, replaying
from delagd.config.classes import RequestClass
from delagd.config.settings import Settings
from delagd.config.source import ElasticsearchSettings
from delagd.config.spans import RootSelector
from delagd.config.workers import WorkerSettings
from delagd.daemon.job import Job, perform
from delagd.model.duration import Duration

SLO_MS = 250
SPANS = 48
CAP = ElasticsearchSettings().max_requests
HOME = RequestClass(name="home", root=RootSelector(service="web", operation="GET /"), slo=Duration(milliseconds=SLO_MS))
MIB = 2**20

BY_SIZE = ((CAP, 1, "local"), (100 * CAP, 1, "local"), (CAP // 10, 1, "local"))
BY_WORKERS = ((CAP, 1, "local"), (CAP, 2, "local"), (CAP, 2, "Dask"))


def run(url, workers):
    report = perform(Job(Settings(source=ElasticsearchSettings(urls=(url,)), workers=workers), None, HOME, WINDOW, ()))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return dict(report.stage_seconds, violations=report.findings.result.violations, peak=peak)


def watch(future, others):
    """Samples the processes that this one started, but for `others`: CPU seconds, and peaks of memory."""
    cpu, peaks, together = {}, {}, 0
    while not wait([future], timeout=0.1).done:
        resident = {}
        for process in set(psutil.Process().children(recursive=True)) - others:
            with suppress(psutil.NoSuchProcess):
                cpu[process.pid], resident[process.pid] = sum(process.cpu_times()[:2]), process.memory_info().rss
                peaks[process.pid] = max(peaks.get(process.pid, 0), resident[process.pid])
        together = max(together, sum(resident.values()))
    return sum(cpu.values()), peaks, together


def start_workers(stack, count, kind):
    if kind == "local":
        return WorkerSettings(processes=count)
    from tests.support.dask import dask_scheduler

    folder = Path(stack.enter_context(TemporaryDirectory()))
    return WorkerSettings(dask_scheduler=stack.enter_context(dask_scheduler(count, folder)))


def measure(requests, count, kind):
    """In a fresh process, so that its peak memory is this run's alone."""
    with replaying(requests, SPANS) as (url, replays), ExitStack() as stack:
        others = set(psutil.Process().children())
        workers = start_workers(stack, count, kind)
        fresh = stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
        runner = fresh.submit(os.getpid).result()
        future = fresh.submit(run, url, workers)
        cpu, peaks, together = watch(future, others)
        figures = future.result() | urllib3.request("GET", f"{url}/served").json()
    return figures | {
        "cpu": cpu,
        "worker": max((peak for pid, peak in peaks.items() if pid != runner), default=0),
        "together": max(together, figures["peak"]),
        "true_violations": int(replays[pool(SPANS, requests).latency > SLO_MS].sum()),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", action="store_true", help="vary the workers instead of the requests")
    cases = BY_WORKERS if parser.parse_args().workers else BY_SIZE
    print(f"Requests of {SPANS} spans, with the default `max_requests` of {CAP:,}. Ratios are to the first row.\n")
    columns = ("Requests", "Workers", "Searches", "Documents sent", "Read", "Detect", "CPU")
    columns += ("Run, MiB", "A worker, MiB", "Together, MiB", "Violations / true")
    print(f"| {' | '.join(columns)} |\n" + "| ---: " * len(columns) + "|")
    first = None
    for requests, count, kind in cases:
        figures = measure(requests, count, kind)
        first = first or figures
        cells = (
            *(f"{requests:,}", f"{count} {kind}", f"{figures['searches']:,}"),
            f"{figures['documents'] / first['documents']:.2f}x",
            *(f"{figures[stage]:.1f} s" for stage in ("read", "detect")),
            f"{figures['cpu']:.1f} s ({figures['cpu'] / first['cpu']:.2f}x)",
            *(f"{figures[key] / MIB:.0f}" if figures[key] else "" for key in ("peak", "worker", "together")),
            f"{figures['violations']:,.0f} / {figures['true_violations']:,}",
        )
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
