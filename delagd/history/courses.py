"""Follows one service from window to window: when its incidents begin and end, and what they add up to.

It takes the bins a minute at a time, so the length of the windows makes no difference.
"""

from collections.abc import Callable, Collection

import msgspec
import numpy as np

from delagd.history import sequential
from delagd.history.evidence import BIN, Bins, first_struck, last_struck
from delagd.model.table import Mask
from delagd.model.trails import Trouble

_MINUTE = 60
_FINEST_STEP, _MOST_STEPS = 10, 240
_LEAD_IN_SECONDS = 300
_REOPENS_WITHIN_SECONDS = 900
"""Trouble that began before an incident was over may take so long to show, and still be part of it."""
_MOST_PENDING = 200_000
_SUMMED = ("requests", "struck", "harmed", "added_ms")

Earlier = Callable[[float, float], Bins]
"""The service's stored bins between two times."""


class Spell(msgspec.Struct):
    """Unbroken trouble of one kind. Times are Unix seconds, and classes are known by their ids."""

    kind: Trouble
    fault: int
    start: float
    last: float = 0.0
    over_at: float | None = None
    named: bool = False
    support: dict[int, float] = {}
    classes: list[int] = []
    """Those that it strikes now."""
    tolls: dict[int, tuple[float, float]] = {}
    """By class, the struck and the harmed."""
    points: dict[int, list[float]] = {}
    """By the start of a step, the sums of `_SUMMED`."""


class Course(msgspec.Struct):
    """An incident in the making: spells with no evidence of health between them."""

    spells: list[Spell]
    step: int = _FINEST_STEP
    accepted: bool = False

    @property
    def start(self) -> float:
        return min(each.start for each in self.spells)

    @property
    def last(self) -> float:
        return max(each.last for each in self.spells)

    @property
    def over_at(self) -> float:
        """Infinite while it lasts."""
        return max(np.inf if each.over_at is None else each.over_at for each in self.spells)

    @property
    def is_open(self) -> bool:
        return any(each.over_at is None for each in self.spells)

    @property
    def is_named(self) -> bool:
        return any(each.named for each in self.spells)

    @property
    def added_ms(self) -> float:
        return sum(point[-1] for spell in self.spells for point in spell.points.values())


class Watch(msgspec.Struct):
    """All that a service's next window needs of those before it."""

    courses: list[Course] = []
    """Oldest first. Only the last can be open."""
    pending: bytes = b""
    """The bins that may yet begin, prolong or end a spell."""


def advance(watch: Watch, bins: Bins, earlier: Earlier) -> list[Course]:
    """Takes in one window. Returns the courses that had long been over, and have now left the watch."""
    pending = np.frombuffer(watch.pending, BIN)
    now = bins["time"].min() if len(bins) else 0
    left = [each for each in watch.courses if each.over_at + _REOPENS_WITHIN_SECONDS < now]
    if left:
        watch.courses, pending = watch.courses[len(left) :], pending[pending["time"] > left[-1].over_at]
    if (calm := _pending_if_calm(watch, np.concatenate([pending, bins]))) is not None:
        pending = calm
    else:
        bins = bins[np.argsort(bins["time"], kind="stable")]
        for minute in np.split(bins, np.flatnonzero(np.diff(bins["time"] // _MINUTE)) + 1):
            both = np.concatenate([pending, minute])
            slow = _follow(watch, "slowdown", both[~both["failures"]], earlier)
            pending = np.concatenate([slow, _follow(watch, "failures", both[both["failures"]], earlier)])
    watch.pending = pending[np.argsort(pending["time"], kind="stable")][-_MOST_PENDING:].tobytes()
    return left


def release(watch: Watch, classes: Collection[int] | None) -> None:
    """Stops waiting for these classes, or for all, to recover. A spell that is left without any is over."""
    for course in watch.courses:
        for spell in course.spells:
            if spell.over_at is None:
                spell.classes = [each for each in spell.classes if classes is not None and each not in classes]
                spell.support = {each: spell.support[each] for each in spell.classes}
                spell.over_at = None if spell.classes else spell.last
    pending = np.frombuffer(watch.pending, BIN)
    watch.pending = b"" if classes is None else pending[~np.isin(pending["class_id"], list(classes))].tobytes()


def _pending_if_calm(watch: Watch, bins: Bins) -> Bins | None:
    """A short cut for a window in which nothing goes on or begins."""
    if watch.courses and watch.courses[-1].is_open:
        return None
    pending = []
    for of_kind in (bins[~bins["failures"]], bins[bins["failures"]]):
        crossing, rising = sequential.scan(of_kind)
        if crossing is not None:
            return None
        pending.append(rising)
    return np.concatenate(pending)


def _follow(watch: Watch, kind: Trouble, bins: Bins, earlier: Earlier) -> Bins:
    """Returns the bins that stay pending."""
    spells = watch.courses[-1].spells if watch.courses else []
    spell = next((each for each in spells if each.kind == kind and each.over_at is None), None)
    while True:
        if spell is not None:
            bins = _prolong(watch.courses[-1], spell, bins)
        crossing, pending = sequential.scan(bins, _needed(spell, bins))
        if crossing is None:
            break
        shown = crossing.bins
        if spell is None or (spell.over_at is not None and spell.over_at < shown["time"].min()):
            spell = _begin(watch, kind, crossing.fault, shown, earlier)
        spell.fault, spell.over_at = crossing.fault, None
        _count(watch.courses[-1], spell, shown)
        bins = bins[bins["time"] > shown["time"].max()]
    if spell is not None and spell.over_at is not None:
        _plot(watch.courses[-1], spell, bins[_of(spell, bins) & (bins["time"] <= spell.over_at)], _SUMMED[:1])
    return pending


def _needed(spell: Spell | None, bins: Bins) -> Mask | bool:
    """An open spell needs its own classes' bins to end, and the others' latest for them to join it."""
    if spell is None or spell.over_at is not None:
        return False
    is_recent: Mask = bins["time"] > bins["time"].max(initial=0) - sequential.QUIET_SECONDS
    return _of(spell, bins) | is_recent


def _prolong(course: Course, spell: Spell, bins: Bins) -> Bins:
    """Counts the bins in which it goes on, and returns the later ones."""
    if (until := sequential.goes_on_until(bins[_of(spell, bins)], spell.fault)) is not None:
        _count(course, spell, bins[(bins["time"] <= until) & (~bins["alone"] | _of(spell, bins))])
        bins = bins[bins["time"] > until]
    spell.over_at = sequential.over_at(bins[_of(spell, bins)], spell.fault, spell.last)
    return bins


def _begin(watch: Watch, kind: Trouble, fault: int, shown: Bins, earlier: Earlier) -> Spell:
    classes = sequential.struck_classes(sequential.with_support({}, shown, fault))
    spell = Spell(kind, fault, first_struck(shown[np.isin(shown["class_id"], classes)]), classes=classes)
    if watch.courses and spell.start <= watch.courses[-1].over_at:
        watch.courses[-1].spells.append(spell)
        return spell
    watch.courses.append(course := Course([spell]))
    before = earlier(spell.start - _LEAD_IN_SECONDS, shown["time"].min())
    _plot(course, spell, before[_of(spell, before) & (before["failures"] == (kind == "failures"))], _SUMMED[:1])
    return spell


def _count(course: Course, spell: Spell, bins: Bins) -> None:
    spell.support = sequential.with_support(spell.support, bins, spell.fault)
    spell.classes = sequential.struck_classes(spell.support)
    bins = bins[_of(spell, bins)]
    _plot(course, spell, bins, _SUMMED)
    for class_id, requests, harmed in bins[["class_id", "struck", "harmed"]].tolist():
        before = spell.tolls.get(class_id, (0.0, 0.0))
        spell.tolls[class_id] = before[0] + requests, before[1] + harmed
    if len(struck := bins[bins["moments"] > 0]):
        spell.last, spell.named = max(spell.last, last_struck(struck)), spell.named or bool(struck["named"].any())


def _plot(course: Course, spell: Spell, bins: Bins, columns: tuple[str, ...]) -> None:
    """Adds to the series, whose steps double as the incident grows."""
    steps, row = np.unique(bins["time"] // course.step * course.step, return_inverse=True)
    sums = np.array([np.bincount(row, bins[each] * (each in columns)) for each in _SUMMED]).T
    for step, values in zip(steps.tolist(), sums.tolist(), strict=True):
        _add(spell.points, step, values)
    while max(spell.points, default=0) - course.start > _MOST_STEPS * course.step:
        course.step *= 2
        for each in course.spells:
            finer, each.points = each.points, {}
            for step, values in finer.items():
                _add(each.points, step // course.step * course.step, values)


def _add(points: dict[int, list[float]], step: int, values: list[float]) -> None:
    points[step] = [a + b for a, b in zip(points[step], values, strict=True)] if step in points else values


def _of(spell: Spell, bins: Bins) -> Mask:
    return np.isin(bins["class_id"], spell.classes)
