"""Whether history is whole after kills at random moments: `python -m benchmarks.kills [--kills N]`.

The victims do little but write or migrate, so that most kills fall within a transaction.
"""

import argparse
import multiprocessing
import random
import shutil
import signal
import sqlite3
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.recordings import simulated_table
from benchmarks.replay import HOUR, TableSource, replay_in, window_at
from delagd.daemon.job import Job, Report, perform
from delagd.daemon.runner import Runner
from delagd.history.database import History
from delagd.history.schema import MIGRATIONS
from delagd.simulation.shop import SHOP, SHOP_SLO_MS
from delagd.simulation.system import Fault
from delagd.simulation.traffic import simulate

FIRST_RELEASE = Path(__file__).parents[1] / "tests" / "fixtures" / "v1" / "delagd.db"
FAULTS = Fault({"pricing:quote": 200}, 0.2), Fault({"web:render": 400}, 0.1)
LONGEST_WAIT_S = 0.03


def kill_while_writing(folder: Path, kills: int) -> Counter[str]:
    """Every acknowledged window must be there, with its counts and both causes, and the newest with its profile."""
    report, moments, outcomes = _second_report(folder), random.Random(0), Counter()
    for _ in range(kills):
        acknowledged = _kill(_write_for_ever, (folder, report), moments.uniform(0, LONGEST_WAIT_S))[-1]
        with replay_in(folder, SHOP_SLO_MS) as replay, replay.status.history.reading() as connection:
            is_sound = connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            (profiled,) = connection.execute("SELECT max(window_end) FROM profiles").fetchone()
            view = replay.view()
        ends = [window.window_end for window in view.windows]
        is_whole = (
            acknowledged <= ends[-1] == view.last_run.window.end == ends[0] + (len(ends) - 1) * HOUR
            and profiled == ends[-1].timestamp()
            and [[each.window_end for each in cause.observations] for cause in view.patterns] == [ends] * len(FAULTS)
        )
        outcomes["whole" if is_sound and is_whole else "broken"] += 1
    return outcomes


def kill_while_migrating(folder: Path, kills: int) -> Counter[str]:
    """Counts the version that each kill left. The next start must finish the job, and leave a whole copy."""
    moments, outcomes = random.Random(0), Counter()
    path = Path(shutil.copy(FIRST_RELEASE, folder))
    columns = _columns(path)
    before, started = _rows(path, columns), time.perf_counter()
    with History(path):
        longest_wait = 2 * (time.perf_counter() - started)
    for _ in range(kills):
        with TemporaryDirectory(dir=folder) as fresh:
            path = Path(shutil.copy(FIRST_RELEASE, fresh))
            _kill(_migrate, (path,), moments.uniform(0, longest_wait))
            left = _version(path)
            with History(path):
                is_whole = _rows(path, columns) == before == _rows(Path(f"{path}.v1"), columns)
            outcomes[f"whole, at version {left}" if is_whole and _version(path) == len(MIGRATIONS) else "broken"] += 1
    return outcomes


def _kill(work: Callable[..., None], arguments: tuple[Any, ...], seconds: float) -> list[Any]:
    """So long after its first message. Returns all that it sent."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["__main__", "pytest", "benchmarks.kills"])
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=work, args=(*arguments, sender), daemon=True)
    with receiver:
        with sender:
            process.start()
        messages = [receiver.recv()]
        time.sleep(seconds)
        process.kill()
        process.join()
        with suppress(EOFError):
            while True:
                messages.append(receiver.recv())
    if process.exitcode != -signal.SIGKILL:
        raise RuntimeError(f"the victim ended by itself, with {process.exitcode}")
    return messages


def _second_report(folder: Path) -> Report:
    """Of a window whose causes history already knows."""
    table, reports = simulated_table(simulate(SHOP, 200, faults=FAULTS)), []

    def keep(job: Job) -> Report:
        reports.append(perform(job))
        return reports[-1]

    with replay_in(folder, SHOP_SLO_MS) as replay:
        replay.play(table)
        Runner(replay.status, TableSource(table)).run_window(replay.status.settings.classes[0], window_at(1), keep)
    return reports[0]


def _write_for_ever(folder: Path, report: Report, acknowledgements: Connection) -> None:
    with replay_in(folder, SHOP_SLO_MS) as replay:
        with replay.status.history.reading() as connection:
            (place,) = connection.execute("SELECT count(*) FROM windows").fetchone()
        runner, request_class = Runner(replay.status), replay.status.settings.classes[0]
        while runner.run_window(request_class, window_at(place), lambda _: report) == "stored":
            acknowledgements.send(window_at(place).end)
            place += 1


def _migrate(path: Path, acknowledgements: Connection) -> None:
    acknowledgements.send(None)
    with History(path):
        signal.pause()


def _columns(path: Path) -> dict[str, str]:
    query = "SELECT t.name, group_concat(c.name) FROM sqlite_master t, pragma_table_info(t.name) c GROUP BY t.name"
    with closing(sqlite3.connect(path)) as connection:
        return dict(connection.execute(query))


def _rows(path: Path, columns: dict[str, str]) -> list[set[Any]]:
    with closing(sqlite3.connect(path)) as connection:
        return [set(connection.execute(f"SELECT {names} FROM {table}")) for table, names in columns.items()]


def _version(path: Path) -> int:
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000, help="of each kind")
    kills = parser.parse_args().kills
    for title, work in (("writing", kill_while_writing), ("migrating", kill_while_migrating)):
        with TemporaryDirectory() as folder:
            outcomes = work(Path(folder), kills)
        print(f"Killed while {title}: " + "; ".join(f"{count:,} {each}" for each, count in sorted(outcomes.items())))


if __name__ == "__main__":
    main()
