"""The daemon's memory over 1,000 windows: `python -m benchmarks.endurance`.

This process is the daemon: its schedule, worker processes, history and HTTP server, on a clock that jumps. Each jump
leaves `WINDOWS_A_TURN` windows to catch up, while causes come and go and the metrics and the page are fetched.
"""

import time
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.request import urlopen

import psutil

from benchmarks.replay import HOUR, replay_in
from delagd.config.classes import RequestClass
from delagd.config.history import HistorySettings
from delagd.config.schedule import ScheduleSettings
from delagd.config.web import Address, WebSettings
from delagd.daemon.runner import Runner
from delagd.daemon.scheduling import Schedule
from delagd.execution.base import Executor
from delagd.model.duration import Duration
from delagd.model.table import Reading, RequestTable
from delagd.model.window import Window
from delagd.simulation.shop import SHOP, SHOP_SLO_MS
from delagd.simulation.system import Fault
from delagd.simulation.traffic import simulate
from delagd.web.app import create_app
from delagd.web.server import serving

WINDOWS, WINDOWS_A_TURN, WINDOWS_A_ROW, REQUESTS = 1000, 50, 100, 500
RETENTION = Duration(hours=200)
PERIODS = {"pricing:quote": 17, "ads:pick": 29, "web:render": 43}
"""Each cause is at work for this many windows, and then gone for as many."""


@dataclass(frozen=True)
class ComingAndGoing:
    def read(self, request_class: RequestClass, window: Window, executor: Executor) -> Reading:
        hour = int(window.end.timestamp()) // 3600
        faults = [Fault({rpc: 10 * period}, 0.08) for rpc, period in PERIODS.items() if hour // period % 2]
        traffic = simulate(SHOP, REQUESTS, faults=faults, start=window.start)
        return Reading(RequestTable(SHOP.rpc, traffic.latency, traffic.times))


def visit(url: str, schedule: Schedule) -> float:
    """Fetches pages until the turn is over, and returns the most MiB that a child process held meanwhile."""
    most = 0
    while not schedule.is_idle():
        for path in ("/metrics", "/", "/-/healthy"):
            with urlopen(url + path, timeout=30) as reply:
                reply.read()
        sizes = [child.as_dict(["memory_info"])["memory_info"] for child in psutil.Process().children()]
        most = max([most, *(size.rss for size in sizes if size)])
        time.sleep(0.2)
    return most / 2**20


def main() -> None:
    print("| Windows | Daemon MiB | Run's process MiB | Threads | Open files | History KiB | Patterns |")
    print("| --- " * 7 + "|")
    daemon, sizes = psutil.Process(), []
    with TemporaryDirectory() as name:
        web, history = WebSettings(listen=Address("127.0.0.1:0")), Path(name) / "delagd.db"
        sections = {"history": HistorySettings(path=history, retention=RETENTION), "web": web}
        with (
            replay_in(
                Path(name), SHOP_SLO_MS, schedule=ScheduleSettings(catch_up=WINDOWS_A_TURN), **sections
            ) as replay,
            serving(create_app(replay.status), web) as url,
            Schedule(replay.status, Runner(replay.status, ComingAndGoing())) as schedule,
        ):
            visit(url, schedule)
            for windows in range(WINDOWS_A_TURN, WINDOWS + 1, WINDOWS_A_TURN):
                replay.now += WINDOWS_A_TURN * HOUR
                schedule.start_due_runs()
                worker = visit(url, schedule)
                if windows % WINDOWS_A_ROW == 0:
                    sizes.append(daemon.memory_info().rss / 2**20)
                    stored = f"{replay.status.history.size_bytes() // 1024:,} | {len(replay.view().patterns)}"
                    held = f"{sizes[-1]:.1f} | {worker:.0f} | {daemon.num_threads()} | {daemon.num_fds()}"
                    print(f"| {windows:,} | {held} | {stored} |", flush=True)
            tally = replay.status.tally("home")
    print(f"\n{tally.runs:,} runs, {tally.failures} failed.", end=" ")
    print(f"The daemon's memory at the end is {sizes[-1] / sizes[1]:.3f} times that at window {2 * WINDOWS_A_ROW}.")


if __name__ == "__main__":
    main()
