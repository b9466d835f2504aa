"""Compares two patterns by what they say, for when the requests that they match cannot tell."""

from collections.abc import Hashable
from math import log1p

from delagd.analysis.scores import share
from delagd.model.predicates import AttributePredicate, Predicate
from delagd.model.results import Pattern

_FAR_SLOWER = 2.5


def tags(pattern: Pattern) -> set[Predicate]:
    return {each for each in pattern.predicates if isinstance(each, AttributePredicate)}


def subjects(pattern: Pattern) -> set[Hashable]:
    """What a pattern is about, whatever its bounds: the measures that it finds high, or the place that it blames."""
    ranges = [each for each in pattern.predicates if not isinstance(each, AttributePredicate)]
    high = frozenset((each.rpc, each.measure) for each in ranges if each.min is not None)
    about: set[Hashable] = {high} if high else set()
    if pattern.culprits and pattern.explanation and pattern.explanation.location != "unknown":
        about.add((pattern.culprits[0], pattern.explanation.location))
    return about


def distance(old: Pattern, new: Pattern, drift: float = 0.0) -> tuple[bool, float]:
    """Sorts first the pattern that blames the same RPC, then the one most like it in delay and impact.

    Without a call tree the culprit follows the wording, and so tells nothing.
    """
    is_located = old.explanation is not None and old.explanation.location != "unknown"
    delays = abs(log1p(_delay(old)) - log1p(_delay(new)))
    impacts = share(abs(old.impact - new.impact), max(old.impact, new.impact))
    return is_located and old.culprits[:1] != new.culprits[:1], delays + impacts + drift


def is_far_slower(new: Pattern, old: Pattern) -> bool:
    return _delay(new) > _FAR_SLOWER * _delay(old)


def _delay(pattern: Pattern) -> float:
    return max(0.0, pattern.explanation.added_latency_ms) if pattern.explanation else 0.0
