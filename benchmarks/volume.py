"""What reading a window from a cluster costs: against the window's size above the cap, and for sizing.

The store is a stand-in in another process of this machine, so the times leave out a real cluster's work and the
network. Memory is the sum of the peak resident sizes of the reading process and its workers.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import urllib3

from benchmarks.volume_server import WINDOW, pool, replaying
from delagd.config.classes import RequestClass
from delagd.config.source import ElasticsearchSettings
from delagd.config.spans import RootSelector, SpanRules
from delagd.execution.local import LocalExecutor
from delagd.model.duration import Duration
from delagd.sources.opening import open_source

SLO_MS = 250
SPANS = 48
CAP = ElasticsearchSettings().max_requests


def read(url, processes):
    home = RequestClass(
        name="home", root=RootSelector(service="web", operation="GET /"), slo=Duration(milliseconds=SLO_MS)
    )
    source = open_source(ElasticsearchSettings(urls=(url,)), SpanRules())
    before, started = resource.getrusage(resource.RUSAGE_SELF), time.perf_counter()
    table = source.read(home, WINDOW, LocalExecutor(processes)).table
    seconds = time.perf_counter() - started
    own, workers = (resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return {
        "seconds": seconds,
        "cpu": sum(own[:2]) + sum(workers[:2]) - sum(before[:2]),
        "mib": (own.ru_maxrss + processes * workers.ru_maxrss) / (2**20 if sys.platform == "darwin" else 2**10),
        "rows": len(table),
        "requests": table.count(),
        "violations": table.count(table.latency > SLO_MS),
    }


def measure(requests, processes):
    """In a fresh process, so that its peak memory is this read's alone."""
    with (
        replaying(requests, SPANS) as (url, replays),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh,
    ):
        figures = fresh.submit(read, url, processes).result()
        truth = {"true_violations": int(replays[pool(SPANS).latency > SLO_MS].sum())}
        return figures | truth | urllib3.request("GET", f"{url}/served").json()


def main():
    print(f"Requests of {SPANS} spans, with the default `max_requests` of {CAP:,}. Ratios are to the first row.\n")
    print("| Requests | Processes | Rows | Searches | Documents sent | Time | CPU | Peak memory | Violations / true |")
    print("| ---: " * 9 + "|")
    first = None
    for requests, processes in ((CAP, 1), (100 * CAP, 1), (CAP, 2), (CAP // 10, 1)):
        run = measure(requests, processes)
        first = first or run
        cells = (
            *(f"{count:,}" for count in (requests, processes, run["rows"], run["searches"])),
            f"{run['documents'] / first['documents']:.2f}x",
            f"{run['seconds']:.1f} s",
            f"{run['cpu']:.1f} s ({run['cpu'] / first['cpu']:.2f}x)",
            f"{run['mib']:.0f} MiB",
            f"{run['violations']:,.0f} / {run['true_violations']:,}",
        )
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
