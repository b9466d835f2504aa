"""How fast scrapes and probes are answered while the daemon analyses: `python -m benchmarks.serving`.

The real `delagd run` serves a history of many classes and patterns, and reads a file of spans for each class.
"""

import json
import re
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import urllib3

from benchmarks.replay import HOUR, Replay
from delagd.config.loader import load_settings
from delagd.history.database import History
from delagd.model.table import RequestTable
from delagd.simulation.documents import jaeger_documents
from delagd.simulation.shop import SHOP, SHOP_SLO_MS
from delagd.simulation.system import Fault
from delagd.simulation.traffic import simulate

CLASSES, REQUESTS, EARLIER_WINDOWS, IDLE_SECONDS = 20, 2000, 13, 5
SLOW_RPCS = ("sessions:get", "catalog:list", "ads:pick", "pricing:quote", "web:render")
FAULTS = [Fault({rpc: 200 + 100 * place}, 0.06) for place, rpc in enumerate(SLOW_RPCS)]
PATHS = ("/metrics", "/-/healthy", "/-/ready")
AS_PROMETHEUS = {"Accept": "application/openmetrics-text; version=1.0.0", "Accept-Encoding": "gzip"}
LONGEST_SECONDS = 900


def prepare(folder: Path) -> Path:
    """Every class has a history up to the window before the latest, and no window ends during the benchmark."""
    now = datetime.now(UTC)
    end = now.replace(second=0, microsecond=0) - timedelta(minutes=3)
    classes = [{"name": f"c{n}", "root": {"service": "web"}, "slo": f"{SHOP_SLO_MS}ms"} for n in range(CLASSES)]
    sections = {"source": {"type": "files", "paths": ["spans.jsonl"]}, "classes": classes}
    sections |= {"schedule": {"cron": f"{end.minute} * * * *"}, "web": {"listen": "127.0.0.1:0"}}
    (folder / "delagd.yaml").write_text(json.dumps(sections))
    with (folder / "spans.jsonl").open("w") as file:
        documents = jaeger_documents(simulate(SHOP, REQUESTS, faults=FAULTS, start=end - HOUR))
        file.writelines(f"{json.dumps(document)}\n" for document in documents)
    settings, traffic = load_settings(folder / "delagd.yaml"), simulate(SHOP, 600, faults=FAULTS)
    with History(settings.history.path) as history:
        replay = Replay(settings, history)
        for request_class in settings.classes:
            replay.configure(classes=(request_class,))
            for hours in range(EARLIER_WINDOWS, 0, -1):
                replay.run(RequestTable(SHOP.rpc, traffic.latency, traffic.times), now - hours * HOUR)
    return folder / "delagd.yaml"


def time_requests(url: str, done: Callable[[str], bool]) -> tuple[dict[str, list[float]], str]:
    """Milliseconds by path, each on a new connection as a kubelet's probe is; and the last metrics page."""
    took, deadline = defaultdict(list), time.monotonic() + LONGEST_SECONDS
    while time.monotonic() < deadline:
        pages = {}
        for path in PATHS:
            started = time.perf_counter()
            with urllib3.PoolManager(retries=False, timeout=30) as pool:
                reply = pool.request("GET", url + path, headers=AS_PROMETHEUS)
            took[path].append(1000 * (time.perf_counter() - started))
            if reply.status != 200:
                raise SystemExit(f"{path} answered {reply.status}")
            pages[path] = reply.data.decode()
        if done(pages["/metrics"]):
            return took, pages["/metrics"]
        time.sleep(0.05)
    raise SystemExit("the runs did not end")


def total(page: str, name: str) -> float:
    return sum(map(float, re.findall(rf"^delagd_{name}{{.*}} (\S+)$", page, re.MULTILINE)))


def main() -> None:
    with TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "delagd", "run", "-c", str(prepare(Path(folder)))]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as daemon:
            try:
                url = daemon.stderr.readline().split()[-1]
                busy, page = time_requests(url, lambda page: total(page, "runs_total") >= CLASSES)
                until = time.monotonic() + IDLE_SECONDS
                idle, _ = time_requests(url, lambda _: time.monotonic() > until)
            finally:
                stopping = time.perf_counter()
                daemon.terminate()
                log = daemon.communicate()[1]
                stopped = time.perf_counter() - stopping
    if total(page, "run_failures_total") or total(page, "window_requests") != CLASSES * REQUESTS:
        raise SystemExit(f"the runs did not read their requests:\n{log}")
    series = sum(not line.startswith("#") for line in page.splitlines())
    print(f"{CLASSES} classes, {page.count('delagd_pattern_info{')} patterns, {series:,} series.\n")
    print("| Path | Daemon | Requests | Median ms | p99 ms | Worst ms |\n| --- | --- | --- | --- | --- | --- |")
    for path in PATHS:
        for state, took in (("running two classes at once", busy[path]), ("idle", idle[path])):
            cells = " | ".join(f"{value:.1f}" for value in np.percentile(took, [50, 99, 100]))
            print(f"| `{path}` | {state} | {len(took)} | {cells} |")
    print(f"\nThe target is a p99 under 100 ms. SIGTERM then ended the daemon in {stopped:.1f} s.")


if __name__ == "__main__":
    main()
