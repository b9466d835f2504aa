"""What files cost: a million spans beside DuckDB, and a growing backfill: `python -m benchmarks.files [PART]`."""

import json
import os
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.files_spans import write_spans
from delagd.simulation.documents import jaeger_documents
from delagd.simulation.shop import SHOP
from delagd.simulation.traffic import simulate

SPANS, TURNS = 1_000_000, 3
_DUCKDB = """
import sys, duckdb
connection = duckdb.connect(config={"threads": int(sys.argv[2])})
columns = "{traceID: 'VARCHAR', operationName: 'VARCHAR', duration: 'BIGINT', process: 'STRUCT(serviceName VARCHAR)'}"
connection.execute(f'''
    CREATE TABLE sums AS SELECT traceID, process.serviceName, operationName, sum(duration)
    FROM read_json(?, format = 'newline_delimited', columns = {columns}) GROUP BY ALL''', [sys.argv[1]])
"""
_CONFIG = """
source: {type: files, paths: [spans]}
history: {path: history.db, retention: 3650d}
classes:
"""
_CLASS = "  - {{name: class{0}, root: {{service: web, operation: GET /}}, slo: {0}ms}}\n"
_START = datetime(2026, 3, 7, tzinfo=UTC)


def measured(*arguments: object) -> tuple[float, float]:
    """The wall seconds of Python with these arguments, its start included, and the peak MiB of its largest process."""
    started = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise SystemExit(f"failed: {arguments}")
    return time.perf_counter() - started, usage.ru_maxrss / 1024


def table(folder: Path) -> None:
    print(
        "| A million spans | `delagd table` | Peak | To DuckDB on one core | To DuckDB on two |\n" + "| --- " * 5 + "|"
    )
    for varied in (False, True):
        write_spans(path := folder / "spans.jsonl", SPANS, varied=varied)
        jobs = [("-m", "delagd", "table", path), ("-c", _DUCKDB, path, 1), ("-c", _DUCKDB, path, 2)]
        turns = [[measured(*job) for job in jobs] for _ in range(TURNS)]
        (own, peak), (one, _), (two, _) = map(min, zip(*turns, strict=True))
        name = "each with a URL of its own" if varied else "with recurring tags"
        print(f"| {name} | {own:.1f} s | {peak:.0f} MiB | {own / one:.1f} | {own / two:.1f} |", flush=True)


def _backfill_seconds(folder: Path, hours: int, classes: int) -> float:
    """A file and a window an hour, of 500 requests."""
    (folder / "spans").mkdir(parents=True)
    for hour in range(hours):
        traffic = simulate(SHOP, 500, seed=hour, start=_START + timedelta(hours=hour))
        (folder / "spans" / f"{hour}.jsonl").write_text(
            "".join(f"{json.dumps(e)}\n" for e in jaeger_documents(traffic))
        )
    (config := folder / "delagd.yaml").write_text(_CONFIG + "".join(map(_CLASS.format, range(200, 200 + classes))))
    times = ("--from", _START.isoformat(), "--to", (_START + timedelta(hours=hours)).isoformat())
    return measured("-m", "delagd", "backfill", "-c", config, *times)[0]


def backfill(folder: Path) -> None:
    print("\n| Backfill | 10 files and windows | 100 | Ratio |\n" + "| --- " * 4 + "|")
    for classes in (1, 3):
        few, many = (_backfill_seconds(folder / f"{hours}-{classes}", hours, classes) for hours in (10, 100))
        print(f"| classes: {classes} | {few:.1f} s | {many:.1f} s | {many / few:.1f} |", flush=True)


def main() -> None:
    parts = {"table": table, "backfill": backfill}
    for name in sys.argv[1:] or parts:
        with TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
