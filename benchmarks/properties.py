"""What must hold of any recording, tried on random halves of healthy ones: `python -m benchmarks.properties`."""

import gzip
import json
import sys
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cache

import numpy as np

from benchmarks import edits
from benchmarks.recordings import tables_of
from benchmarks.scenarios import data_folder
from delagd.causes import Account, Baseline, Profile, compare, summarize
from delagd.causes.profile import LATENCY
from delagd.model.rows import rows_of
from delagd.model.table import RequestTable

RECORDINGS = ("live/03-healthy", "live/07-healthy", "incidents/healthy-0823", "incidents/healthy-0129")
TRIALS = 100
_MOST_SPANS = 6000
Edit = Callable[[edits.Trace, Collection[edits.Name]], None]


@cache
def _traces(recording: str) -> list[edits.Trace]:
    with gzip.open(data_folder() / f"{recording}.jsonl.gz") as lines:
        traces = edits.traces_of(map(json.loads, lines))
    return traces[: int(np.searchsorted(np.cumsum(list(map(len, traces))), 2 * _MOST_SPANS))]


class Trial:
    """One half of a recording is the baseline. The other is edited at some of the commonest root's operations."""

    def __init__(self, seed: int) -> None:
        self._random = random = np.random.default_rng(seed)
        traces = _traces(RECORDINGS[seed % len(RECORDINGS)])
        is_before = random.random(len(traces)) < 0.5
        before = tables_of(edits.spans_of(each for each, chosen in zip(traces, is_before, strict=True) if chosen))
        self._root, table = next(iter(before.items()))
        self._baseline = Baseline([summarize(table)])
        ours = [each for each, chosen in zip(traces, is_before, strict=True) if not chosen and self._has_root(each)]
        self._traces = edits.traces_of(edits.spans_of(ours))
        names = sorted({edits.name_of(span) for span in edits.spans_of(self._traces)})
        self._names = {names[place] for place in random.choice(len(names), random.integers(1, len(names)))}

    def _has_root(self, trace: edits.Trace) -> bool:
        return any(not span["references"] and ":".join(edits.name_of(span)) == self._root for span in trace.values())

    def _profile(self, weight: float = 1.0) -> Profile:
        table = tables_of(edits.spans_of(self._traces))[self._root]
        return summarize(replace(table, weights=np.full(len(table), weight)))

    def _compared(self, weight: float = 1.0) -> Account:
        return compare(self._profile(weight), self._baseline)

    def stretched(self) -> Account:
        """Until its mean latency is half again that of the baseline."""
        now, before = (each.spreads[LATENCY].mean for each in (self._profile(), self._baseline.whole))
        edits.stretch(self._traces, self._names, max(0.0, 1.5 * before / now - 1))
        return self._compared()

    def edited(self, edit: Edit) -> tuple[Profile, Profile, Baseline]:
        """The half as it was, the same edited, and their baseline."""
        plain = self._profile()
        for trace in self._traces:
            edit(trace, self._names)
        return plain, self._profile(), self._baseline

    def verdicts_by_weight(self) -> set[tuple[str, frozenset[str | None]]]:
        """Of a slowdown that may or may not be found."""
        edits.stretch(self._traces, self._names, self._random.uniform(0, 0.3))
        return {(each.outcome, frozenset(_services(each))) for each in map(self._compared, (1, 3, 256, 1e6))}


@cache
def _edited(edit: Edit, seed: int) -> tuple[Profile, Profile, Baseline]:
    return Trial(seed).edited(edit)


def new_suspects(edit: Edit, seed: int) -> set[str | None]:
    """Those that the unedited half does not have."""
    plain, edited, baseline = _edited(edit, seed)
    return _services(compare(edited, baseline)) - _services(compare(plain, baseline))


def _services(account: Account) -> set[str | None]:
    return {sign.service for sign in account.signs}


def halves(table: RequestTable, seed: int) -> str:
    """The outcome for a canary that is no different."""
    one, other = np.array_split(np.random.default_rng(seed).permutation(len(table)), 2)
    return compare(summarize(rows_of(table, one)), Baseline([summarize(rows_of(table, other))])).outcome


def main() -> None:
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else TRIALS)
    outcomes = [Trial(seed).stretched().outcome for seed in seeds]
    print(f"Stretched by half: {outcomes.count('worse')} worse and {outcomes.count('same')} same of {len(seeds)}.")
    for edit in edits.TELEMETRY_EDITS:
        print(f"{edit.__name__}: a new suspect in {sum(bool(new_suspects(edit, seed)) for seed in seeds)}.")
    print(f"Weights change the verdict in {sum(len(Trial(seed).verdicts_by_weight()) > 1 for seed in seeds)}.")
    for recording in RECORDINGS:
        for root, table in tables_of(edits.spans_of(_traces(recording))).items():
            outcomes = [halves(table, seed) for seed in seeds]
            counts = ", ".join(f"{outcomes.count(each)} {each}" for each in ("same", "undecided", "worse"))
            print(f"Halves of {len(table)} requests of {root} in {recording}: {counts}.")


if __name__ == "__main__":
    main()
