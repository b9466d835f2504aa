"""Picks a window's baseline from its references, and says which of its sites are slower than usual."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime

import msgspec

from delagd.changes import Baseline, Profile, find_changes
from delagd.errors import RunError
from delagd.model.results import Change
from delagd.tracking.precedents import DAYS_FOR_A_HABIT, References

_BEYOND_A_RHYTHM = 1.5
"""Part of a baseline may be from one time of day. A site must be so many times slower for that not to explain it."""
_BEYOND_DRIFT = 1.25
"""The same for a whole day that is a week old. A creep that was caught stays so above it, and does not flap."""
_FEWEST_FOR_A_RECOVERY = 3


class Verdict(msgspec.Struct, frozen=True):
    """What later windows need to know of one."""

    has_baseline: bool = False
    changed: frozenset[str] = frozenset()
    """The sites that are slower than in usual windows, also in a rush hour."""
    rush_hour: bool = False
    """It is judged against the same time on earlier days, which were slow there too."""


@dataclass(frozen=True)
class Past:
    """A window's references, with their profiles."""

    references: References = field(default_factory=References)
    packed: Mapping[datetime, bytes] = field(default_factory=dict)
    """So that the serving process need not hold them: a large system's take megabytes each."""

    def baseline(self, ends: Iterable[datetime]) -> Baseline | None:
        profiles = [unpack(self.packed[end]) for end in ends]
        return Baseline(profiles) if profiles else None


def pack(profile: Profile) -> bytes:
    return zlib.compress(msgspec.json.encode(profile))


def unpack(packed: bytes) -> Profile:
    try:
        return msgspec.json.decode(zlib.decompress(packed), type=Profile)
    except (zlib.error, msgspec.DecodeError) as error:
        raise RunError(f"the history file holds a damaged baseline; restore a backup ({error})") from None


def judge(now: Profile, past: Past) -> tuple[Baseline | None, Verdict]:
    recent, settled, daily, is_young, ongoing = past.references
    baseline = past.baseline(_since_recovery(recent, past) if is_young else recent)
    if baseline is None:
        return None, Verdict()
    changes = find_changes(now, baseline)
    if not changes and (oldest := past.baseline(settled)) is not None:
        crept = find_changes(now, oldest)
        is_surer = past.references.settled_span_a_day or bool(ongoing & _sites(crept))
        if _is_slower_by(_BEYOND_DRIFT if is_surer else _BEYOND_A_RHYTHM, crept):
            baseline, changes = oldest, crept
    changed = _sites(changes)
    alike = [end for end, sites in daily if sites and sites & changed]
    habitual = past.baseline(alike) if len(alike) >= DAYS_FOR_A_HABIT else None
    if habitual is not None and len(_sites(find_changes(now, habitual))) < len(changed):
        return habitual, Verdict(True, changed, rush_hour=True)
    return baseline, Verdict(True, changed)


def _since_recovery(ends: Sequence[datetime], past: Past) -> Sequence[datetime]:
    """History may have begun during an incident. Its windows go once as many later ones are without it."""
    half = len(ends) // 2
    later = past.baseline(ends[half:])
    if later is not None and len(ends) - half >= _FEWEST_FOR_A_RECOVERY:
        for first in range(half):
            if not _is_slower_by(_BEYOND_A_RHYTHM, find_changes(unpack(past.packed[ends[first]]), later)):
                return ends[first:]
        return ends[half:]
    return ends


def _is_slower_by(factor: float, changes: Sequence[Change]) -> bool:
    return any(change.now_ms >= factor * change.baseline_ms for change in changes)


def _sites(changes: Sequence[Change]) -> frozenset[str]:
    return frozenset(" > ".join(filter(None, (each.rpc, each.callee, each.target))) for each in changes)
