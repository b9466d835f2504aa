"""Follows labelled causes through history. Labels only tell which stored pattern is which cause, after each window."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.replay import place_of, replay_in
from delagd.history.views import PatternView
from delagd.model.predicates import matching_rows
from delagd.model.table import Mask, RequestTable

LETTERS = {"new": "N", "regressed": "R", "known": "k", "improved": "I", "resolved": "x", None: "."}

Labelled = tuple[RequestTable, Sequence[Mask]]
"""A window's table, and the rows of each cause."""


@dataclass(frozen=True)
class Followed:
    ids: list[list[str | None]]
    """By cause, its id in each window."""
    states: dict[str, str]
    """By id, one of `LETTERS` a window."""

    def of_causes(self) -> list[str]:
        """The states of each cause's first id."""
        return [self.states.get(next(filter(None, ids), ""), "." * len(ids)) for ids in self.ids]

    def of_others(self) -> list[str]:
        first = {next(filter(None, ids), None) for ids in self.ids}
        return [states for pattern_id, states in self.states.items() if pattern_id not in first]


def follow(windows: Iterable[Labelled], slo_ms: float) -> Followed:
    by_window = []
    with TemporaryDirectory() as folder, replay_in(Path(folder), slo_ms) as replay:
        for table, causes in windows:
            patterns = replay.play(table)
            by_window.append([_id_of(rows, table, slo_ms, patterns) for rows in causes])
    letters = {}
    for view in patterns:
        states = {place_of(each.window_end): each.state for each in view.observations}
        letters[view.id] = "".join(LETTERS[states.get(place)] for place in range(len(by_window)))
    return Followed([list(ids) for ids in zip(*by_window, strict=True)], letters)


def _id_of(cause: Mask, table: RequestTable, slo_ms: float, patterns: Sequence[PatternView]) -> str | None:
    """The open pattern whose violations are most like the cause's, if their F1 is at least a half."""
    violating, fits = table.latency > slo_ms, {}
    for view in patterns:
        hits = matching_rows(view.pattern.predicates, table) & violating
        if view.state != "resolved" and (hits & cause).any():
            fits[view.id] = 2 * (hits & cause).sum() / (hits.sum() + (cause & violating).sum())
    return max(fits, key=fits.get) if fits and max(fits.values()) >= 0.5 else None
