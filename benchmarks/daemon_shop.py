"""The daemon on the recorded shop, a recording a window: `python -m benchmarks.daemon_shop [NAME...]`."""

import json
import sys
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from benchmarks.replay import replay_in
from benchmarks.scenarios import data_folder
from delagd.config.spans import SpanRules
from delagd.formats.files import read_files
from delagd.model.table import RequestTable

HEALTHY, OTHER = "healthy", "healthy-2"
STORY = (HEALTHY, OTHER, HEALTHY, OTHER, "c", "c", "c", HEALTHY, "a", "a", OTHER, "b")


class Cause(NamedTuple):
    id: str
    state: str
    changed: bool | None
    service: str | None


@cache
def truth() -> dict[str, Any]:
    return json.loads((data_folder() / "shop" / "truth.json").read_text())


@cache
def recording(name: str) -> RequestTable:
    return read_files([data_folder() / "shop" / f"{name}.jsonl.gz"], SpanRules())[truth()[name]["root_rpc"]].table


def play(names: Sequence[str]) -> list[list[Cause]]:
    """By window, the causes that it observed."""
    windows = []
    with TemporaryDirectory() as folder, replay_in(Path(folder), truth()[HEALTHY]["slo_ms"]) as replay:
        for name in names:
            views = replay.play(recording(name))
            end = replay.view().last_run.window.end
            observed = (view for view in views if view.current.window_end == end)
            windows.append([Cause(view.id, view.state, view.changed, view.service) for view in observed])
    return windows


def news(causes: Sequence[Cause]) -> list[Cause]:
    return [each for each in causes if each.state in ("new", "regressed")]


def main() -> None:
    names = sys.argv[1:] or STORY
    print("| Window | Faulty service | New or regressed | Other causes |\n" + "| --- " * 4 + "|")
    for name, causes in zip(names, play(names), strict=True):
        cells = (
            ", ".join(
                f"`{each.id[:4]}` {each.service} {each.state}{' (changed)' * bool(each.changed)}" for each in part
            )
            for part in (news(causes), [each for each in causes if each not in news(causes)])
        )
        print(f"| {name} | {truth()[name]['faulty_service'] or ''} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
