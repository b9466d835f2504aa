"""What turning spans into the table costs: time against plain JSON decoding, growth, memory, and past each limit.

Times are CPU times. Every part but the first runs in a fresh process, so that its peak memory is its own.
"""

import gc
import json
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np

from benchmarks.ingest_pages import BARE_TYPES, SPANS_PER_REQUEST, pages, replayed
from delagd.config.spans import SpanRules
from delagd.errors import InputError
from delagd.formats.files import read_files
from delagd.formats.pages import decode_page
from delagd.traces.build import build_readings
from tests.support.documents import jaeger, span

RULES = SpanRules()
CAP_SECONDS = 60
CAP_GIB = 2


def table_of(format, bodies):
    (reading,) = build_readings((decode_page(format, body, RULES).spans for body in bodies), RULES).values()
    return reading.table


def cpu_seconds(job):
    gc.collect()
    started = time.process_time()
    job()
    return time.process_time() - started


def each(decode, bodies):
    for body in bodies:
        decode(body)


def against_json(stored, varied):
    format, bodies = pages(stored, 500, varied=varied)
    bare = msgspec.json.Decoder(BARE_TYPES[format]).decode
    jobs = (lambda: table_of(format, bodies), lambda: each(json.loads, bodies), lambda: each(bare, bodies))
    own, loads, typed = np.min([[cpu_seconds(job) for job in jobs] for _ in range(7)], axis=0)
    spans = 500 * SPANS_PER_REQUEST
    return f"{sum(map(len, bodies)) / spans:.0f} | {own / spans * 1e6:.1f} | {own / loads:.2f} | {own / typed:.2f}"


def speed():
    print("Response pages of 5,000 spans, from bytes to the finished table; the best of seven turns.\n")
    print("| Stored as | Tags | Bytes a span | Microseconds a span | To `json.loads` | To a bare typed decode |")
    print("| --- | --- | ---: | ---: | ---: | ---: |")
    for stored in ("jaeger", "jaeger_v2", "zipkin", "otel", "apm"):
        print(f"| {stored} | recurring | {against_json(stored, False)} |", flush=True)
    for stored in ("jaeger", "jaeger_v2"):  # of the other stores, only the wanted tags are fetched
        print(f"| {stored} | a URL of its own in every span | {against_json(stored, True)} |", flush=True)


def fresh(job, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(job, *arguments).result()


def peak_mib():
    """Linux carries `ru_maxrss` over from the parent process, but not this."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def read_replay(requests, own_pods):
    making = 0.0

    def bodies():
        nonlocal making
        source = replayed(requests, own_pods=own_pods)
        while True:
            started = time.process_time()
            body = next(source, None)
            making += time.process_time() - started
            if body is None:
                return
            yield body

    started = time.process_time()
    table = table_of("jaeger", bodies())
    seconds = time.process_time() - started - making
    assert len(table) == requests
    assert np.allclose(sum(table.critical_time.values()), table.latency)
    return seconds, peak_mib()


def growth():
    print(f"\nRequests of {SPANS_PER_REQUEST} spans in one process.\n")
    print("| Requests | Different pods | CPU | To the first row | Peak memory |\n| ---: | ---: | ---: | ---: | ---: |")
    first = None
    for requests, own_pods in ((10_000, False), (100_000, False), (100_000, True)):
        seconds, mib = np.median([fresh(read_replay, requests, own_pods) for _ in range(1 if first else 3)], axis=0)
        first = first or seconds
        pods = f"{requests:,} in every service" if own_pods else "6 a service"
        print(f"| {requests:,} | {pods} | {seconds:.1f} s | {seconds / first:.1f}x | {mib:.0f} MiB |", flush=True)


def read_file(path):
    """Past either cap the process ends, and the benchmark with it."""
    resource.setrlimit(resource.RLIMIT_CPU, (CAP_SECONDS, CAP_SECONDS))
    resource.setrlimit(resource.RLIMIT_DATA, (CAP_GIB << 30, CAP_GIB << 30))
    started = time.process_time()
    try:
        readings = read_files([path], RULES).values()
        counts = {why: n for reading in readings for why, n in (reading.dropped | reading.repaired).items()}
        outcome = ", ".join(
            [f"rows {sum(len(r.table) for r in readings):,}", *(f"{k} {n:,}" for k, n in counts.items())]
        )
    except InputError as error:
        outcome = f"refused: {str(error).removeprefix(f'{path}: ')}"
    return f"{outcome} | {time.process_time() - started:.1f} s | {peak_mib():.0f} MiB"


def files_at_the_limits():
    limits = RULES.limits

    def lines(count, make):
        return (msgspec.json.encode(jaeger(make(place))) + b"\n" for place in range(count))

    size = limits.spans_per_trace
    yield f"a trace of {size:,} spans", lines(size, lambda n: span(n + 1, min(n, 1), f"a:{n % 9}", 0, 1))
    yield "one span more", lines(size + 1, lambda n: span(n + 1, min(n, 1), f"a:{n % 9}", 0, 1))
    yield f"a chain {limits.depth:,} deep", lines(limits.depth, lambda n: span(n + 1, n, f"a:{n % 9}", 0, 1))
    yield "one level more", lines(limits.depth + 1, lambda n: span(n + 1, n, f"a:{n % 9}", 0, 1))
    yield "50,000 RPCs", lines(50_001, lambda n: span(n + 1, min(n, 1), f"a:op{n}", 0, 1))
    yield "50,000 roots", lines(50_000, lambda n: span(1, 0, f"a:op{n}", 0, 1, trace=n + 1))
    yield "50,000 spans under one id", lines(50_001, lambda n: span(1 + min(n, 1), min(n, 1), "a:b", n, 1))
    yield (
        "every other of 20,000 spans malformed",
        lines(20_000, lambda n: replace(span(n + 1, min(n, 1), "a:b", 0, 1), name=n % 2 or "b")),
    )
    yield "JSON nested a million deep", [b"[" * 10**6]
    yield "one document of 257 MiB", [b'{"traceID":"', *[b"a" * 2**20] * 257]
    yield "a list of 30 million numbers", [b"[[", *[b"0," * 10**6] * 30, b"0]]"]
    yield "a line of 17 MiB", [b"a" * 2**20] * 17
    yield "a CSV table of 250,001 columns", [b"Latency", *(b",%d" % n for n in range(250_000))]
    times = np.random.default_rng(0).lognormal(3, 1, (10_000, 15)).round(3).tolist()
    rows = "".join(",".join(map(str, row)) + "\n" for row in times).encode()
    yield "a CSV table of a million rows by 14 RPCs", [b"Latency,a,b,c,d,e,f,g,h,i,j,k,l,m,n\n", *[rows] * 100]


def limits():
    print(f"\nFiles at and past the limits, each under a cap of {CAP_SECONDS} s and {CAP_GIB} GiB.")
    print("\n| File | Outcome | CPU | Peak memory |\n| --- | --- | ---: | ---: |")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input")
        for name, blocks in files_at_the_limits():
            with path.open("wb") as file:
                file.writelines(blocks)
            print(f"| {name} | {fresh(read_file, path)} |", flush=True)


if __name__ == "__main__":
    parts = {"speed": speed, "growth": growth, "limits": limits}
    for name in sys.argv[1:] or parts:
        parts[name]()
