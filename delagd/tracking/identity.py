"""Decides "the same as before?": which stored cause, if any, each pattern of a new window is.

A cause is known by its site, and `_may_be_one` says what sets two apart there. Each found pattern takes the id of the
closest stored one that it may be. It keeps the stored wording while that does as well, so that descriptions and trends
hold still.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from delagd.model.predicates import AttributePredicate, Predicate, RangePredicate
from delagd.model.results import Pattern
from delagd.model.table import RequestTable
from delagd.tracking.candidates import Candidate, Tracked, Violations, ratio

_SAME_DELAY = 0.75
"""The shorter of two delays that count as the same is at least this share of the longer."""
_FAR_SLOWER = 2.5
"""Times a cause's delay: more than lies between two parts of one cause."""
_MOST = 0.5
_NEARLY_ALL = 0.9
"""Two wordings of one cause differ by a few violations at their bounds."""


@dataclass(frozen=True)
class Cause:
    id: str | None
    """None for one never seen before."""
    predicates: tuple[Predicate, ...]
    pattern: Pattern | None = None
    """What was found of it, in the wording that it goes on with."""


def identify(table: RequestTable, slo_ms: float, found: Sequence[Pattern], stored: Sequence[Tracked]) -> list[Cause]:
    """The causes in this window. There may be more than were found, or fewer: the search can merge and split them."""
    sets = Violations(table, slo_ms)
    olds = [sets.stored(each) for each in stored]
    kin = {new: [old for old in olds if _may_be_one(sets, old, new)] for new in map(sets.found, found)}
    sound = [old for old in olds if _is_sound(sets, old, [new for new in kin if old not in kin[new]])]
    same: dict[Candidate, Pattern] = {}
    left = []
    for new, related in kin.items():
        holders = _accounted_for(sets, new, [old for old in related if old in sound])
        same |= {old: replace(new.pattern, predicates=old.pattern.predicates) for old in holders}
        left += [] if holders else [new]
    pairs = [(old, new) for new in left for old in kin[new] if _is_heir(sets, old, new)]
    for old, new in sorted(pairs, key=lambda pair: -_closeness(sets, *pair)):
        if old not in same and new in left:
            keeps_wording = old in sound and sets.f1(old) >= _NEARLY_ALL * sets.f1(new)
            same[old] = replace(new.pattern, predicates=(old if keeps_wording else new).pattern.predicates)
            left.remove(new)
    causes = [(old.id, pattern) for old, pattern in same.items()] + [(None, new.pattern) for new in left]
    return [Cause(cause_id, pattern.predicates, pattern) for cause_id, pattern in causes]


def known_by(pattern: Pattern) -> tuple[object, ...]:
    """What does not depend on the window in which a cause is found."""
    return (
        pattern.site or sorted(_high(pattern)),
        bool(pattern.changed),
        sorted(_tags(pattern)),
    )


def _may_be_one(sets: Violations, old: Candidate, new: Candidate) -> bool:
    if _have_sites(old, new) and old.pattern.site != new.pattern.site and not _swapped_places(sets, old, new):
        return False
    if bool(old.pattern.changed) != bool(new.pattern.changed):
        # A usual cause and a changed one are two, unless it is the very same delay, in more requests or in fewer.
        levels = [ratio(level, new.levels[column]) for column, level in old.levels.items() if column in new.levels]
        by_requests = 0.0 if _have_sites(old, new) else sets.likeness(old, new)
        sameness = max(ratio(old.delay_ms, new.delay_ms), min(levels, default=0.0), by_requests)
        is_same_delay = sameness >= _SAME_DELAY and not (old.natural or new.natural)
        was_not_judged = None in (old.pattern.changed, new.pattern.changed) and old.steady
        if not (is_same_delay or was_not_judged):
            return False
    # While it is open, a cause may spread from one version or pod to the others, or retreat to one.
    then, now = _tags(old.pattern), _tags(new.pattern)
    if not (then == now or (old.open and (then < now or now < then or _has_spread(sets, old, new)))):
        return False
    goes_on_beside = old.at_work and sets.within(old, new.hits) < _MOST
    return not (goes_on_beside and new.delay_ms > _FAR_SLOWER * old.delay_ms)


def _has_spread(sets: Violations, old: Candidate, new: Candidate) -> bool:
    return ratio(old.delay_ms, new.delay_ms) >= _SAME_DELAY and sets.within(old, new.hits) >= _NEARLY_ALL


def _swapped_places(sets: Violations, old: Candidate, new: Candidate) -> bool:
    """A cause that slows two sites alike has now one first, now the other."""
    then, now = old.pattern.culprits, new.pattern.culprits
    are_both = bool(then and now) and then[0] in now[1:] and now[0] in then[1:]
    return are_both and old.at_work and not (old.natural or new.natural) and sets.likeness(old, new) >= _MOST


def _is_sound(sets: Violations, old: Candidate, strangers: Sequence[Candidate]) -> bool:
    """Its wording does what it used to, and has not taken in another cause."""
    return old.steady and all(sets.within(new, old.hits) < _MOST for new in strangers)


def _accounted_for(sets: Violations, new: Candidate, steady: Sequence[Candidate]) -> list[Candidate]:
    """The steady causes that already hold its violations: it is the same again, a part, a merger or another cut."""
    holders = [old for old in steady if sets.overlap(old, new) >= _MOST]
    holders.sort(key=lambda old: -_closeness(sets, old, new))
    for count in range(1, len(holders) + 1):
        if sets.within(new, sets.union(holders[:count])) >= _NEARLY_ALL:
            return holders[:count]
    return []


def _is_heir(sets: Violations, old: Candidate, new: Candidate) -> bool:
    """Without a site, the two must share their violations, or the cause has drifted clear of its old bounds."""
    if _have_sites(old, new):
        return True
    if old.at_work:
        return sets.within(new, old.hits) >= _MOST
    return sets.likeness(old, new) >= _MOST or _high(old.pattern) == _high(new.pattern)


def _closeness(sets: Violations, old: Candidate, new: Candidate) -> float:
    """Each term lies between 0 and 1. Being open counts for little: it only decides between near equals."""
    alike = sets.likeness(old, new) + sets.sameness_of_times(old, new)
    alike += ratio(old.delay_ms, new.delay_ms) + ratio(old.impact, new.impact)
    alike += (_tags(old.pattern) == _tags(new.pattern)) + (old.pattern.changed == new.pattern.changed)
    return alike + old.open / 4


def _have_sites(old: Candidate, new: Candidate) -> bool:
    """Not without a call tree, nor in a history from before sites were stored."""
    return old.pattern.site is not None and new.pattern.site is not None


def _tags(pattern: Pattern) -> set[tuple[str, str, str]]:
    """A number's threshold moves from window to window, like any bound."""
    tags = [each for each in pattern.predicates if isinstance(each, AttributePredicate)]
    return {(each.service, each.key, each.value if each.min is None else "") for each in tags}


def _high(pattern: Pattern) -> set[tuple[str, str]]:
    ranges = [each for each in pattern.predicates if isinstance(each, RangePredicate)]
    return {(each.rpc, each.measure) for each in ranges if each.min is not None}
