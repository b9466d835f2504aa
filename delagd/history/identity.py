"""Says which stored cause each of a window's patterns is, and scores the open ones that were not found.

A cause is known by its key: its site, and whether it is a change.
"""

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import count

import msgspec
import numpy as np
from msgspec.structs import replace

from delagd.causes import Scores, score, share
from delagd.history.rows import to_json
from delagd.history.states import Step
from delagd.model.predicates import Predicate, RangePredicate, matching_rows
from delagd.model.results import Pattern, Result
from delagd.model.table import Mask, RequestTable

_ID_BYTES = 5
_MOST = 0.5


class Tracked(msgspec.Struct, frozen=True):
    """A stored cause, as it stood before the window. The first five fields are its pattern's."""

    predicates: tuple[Predicate, ...]
    description: str
    site: str | None = None
    changed: bool | None = None
    service: str | None = None
    id: str = ""
    is_open: bool = False
    usual_impact: float = 0.0


@dataclass(frozen=True)
class Sighting:
    """One cause in one window."""

    id: str
    scores: Scores
    step: Step
    pattern: Pattern | None = None
    """If it was found."""
    at_work: bool = True


def identify(
    table: RequestTable, result: Result, tracked: Sequence[Tracked], class_key: tuple[str, str], *, rush_hour: bool
) -> list[Sighting]:
    """A sighting for each of the result's patterns, in their order. `tracked` has the most recently seen first."""
    violating = table.latency > result.slo_ms
    found = [matching_rows(each.predicates, table) for each in result.patterns]
    pairs = [
        (rank, place, old)
        for place, new in enumerate(result.patterns)
        for old in tracked
        if (rank := _kinship(table, old, new, found[place], violating)) is not None
    ]
    heirs: dict[int, Tracked] = {}
    for _, place, old in sorted(pairs, key=lambda pair: pair[0], reverse=True):
        if place not in heirs and old not in heirs.values():
            heirs[place] = old
    sightings, taken = [], {each.id for each in tracked}
    for place, (pattern, rows) in enumerate(zip(result.patterns, found, strict=True)):
        cause_id = heirs[place].id if place in heirs else _new_id(class_key, pattern, taken)
        taken.add(cause_id)
        if place in heirs and _says_the_same(table, heirs[place], pattern, rows):
            pattern = replace(pattern, predicates=heirs[place].predicates, description=heirs[place].description)
        scores = Scores(*(getattr(pattern, each) for each in Scores._fields))
        pushed = not pattern.changed and (rush_hour or result.comparison == "worse")
        step = Step(True, False, scores.impact, _trials(table, violating), result.slo_ms, pattern.changed, pushed)
        sightings.append(Sighting(cause_id, scores, step, pattern))
    return sightings


def score_missed(table: RequestTable, result: Result, tracked: Tracked, *, rush_hour: bool) -> Sighting:
    """For an open cause that was not found."""
    rows, violating = matching_rows(tracked.predicates, table), table.latency > result.slo_ms
    scores, changed = score(table, result.slo_ms, rows), tracked.changed
    # It gets no credit for the requests of the patterns that were found.
    unclaimed = np.ones(len(table), dtype=bool)
    for each in result.patterns:
        unclaimed &= ~matching_rows(each.predicates, table)
    own_impact = share(table.count(rows & violating & unclaimed), table.count(unclaimed))
    at_work = own_impact > _MOST * tracked.usual_impact > 0
    is_at_fault = any(each.service == tracked.service for each in result.changes)
    is_cleared = result.comparison == "same" or (result.comparison == "worse" and not is_at_fault)
    if changed:
        at_work = at_work and not is_cleared
        # Requests that fail at once are not slow, and no sign of recovery.
        can_tell = result.comparison != "undecided" and all(each.kind != "failures" for each in result.changes)
    else:
        changed = False if is_cleared else changed
        can_tell = result.comparison != "worse" or table.count(unclaimed) > _MOST * table.count()
    pushed = not changed and (rush_hour or result.comparison == "worse")
    step = Step(
        False, can_tell and not at_work, scores.impact, _trials(table, violating), result.slo_ms, changed, pushed
    )
    return Sighting(tracked.id, scores, step, at_work=at_work)


def _kinship(
    table: RequestTable, old: Tracked, new: Pattern, rows: Mask, violating: Mask
) -> tuple[bool, bool, float] | None:
    """None if they are two causes; else how to rank them. Without a baseline, either may be a change or usual."""
    has_sites = old.site is not None and new.site is not None
    if None not in (old.changed, new.changed) and old.changed != new.changed:
        return None
    if has_sites and old.site != new.site:
        return None
    former, hits = matching_rows(old.predicates, table) & violating, rows & violating
    likeness = share(table.count(former & hits), table.count(former | hits))
    # The first release stored no sites. Its causes are known by the violations that they match.
    if not has_sites and likeness < _MOST:
        return None
    return old.changed == new.changed, old.is_open, likeness


def _says_the_same(table: RequestTable, old: Tracked, new: Pattern, rows: Mask) -> bool:
    """The stored wording stays while it picks the very same requests, so that descriptions hold still."""

    def subjects(predicates: Sequence[Predicate]) -> list[object]:
        return [(each.rpc, each.measure) if isinstance(each, RangePredicate) else each for each in predicates]

    is_alike = subjects(old.predicates) == subjects(new.predicates)
    return is_alike and np.array_equal(matching_rows(old.predicates, table), rows)


def _trials(table: RequestTable, violating: Mask) -> int:
    """A sampled row that stands for 100 requests is as much evidence as one request, not as 100."""
    if table.weights is None or not len(table):
        return len(table)
    weights = table.weights[violating] if violating.any() else table.weights
    return round(table.count() / float(np.average(weights, weights=weights)))


def _new_id(class_key: tuple[str, str], pattern: Pattern, taken: Collection[str]) -> str:
    """From the key, so that it does not matter which of a cause's windows is stored first, or by which process."""
    origin = to_json((class_key, (pattern.site or pattern.description, bool(pattern.changed), ())))
    ids = (hashlib.blake2s(f"{origin}{twin}".encode(), digest_size=_ID_BYTES).hexdigest() for twin in count())
    return next(each for each in ids if each not in taken)
