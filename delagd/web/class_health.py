"""How each class stands, and since when: the judgements that the page and the API make of stored history."""

from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise, takewhile
from typing import Literal, get_args

from delagd.history.views import PatternView
from delagd.report.figures import counted
from delagd.report.phrases import violating
from delagd.runtime.status import ClassView

Standing = Literal[
    "slowdown",
    "unexplained",
    "failing",
    "stale",
    "too_little_traffic",
    "waiting",
    "no_pattern",
    "few_violations",
    "no_violations",
]
"""From the most urgent to the least."""

_MANY_VIOLATIONS = 0.1  # where the shipped alert on unexplained violations fires
_FEW_VIOLATIONS = 0.01
_MUCH_UNEXPLAINED = 0.1
_LONGEST_NAMES = 40


def standing(view: ClassView) -> Standing:
    """A result that may no longer hold is never shown as today's."""
    if view.tally.consecutive_failures:
        return "failing"
    if view.last_run is None:
        return "waiting"
    if view.stale:
        return "stale"
    if not view.last_run.enough_traffic:
        return "too_little_traffic"
    if causes_of(view):
        return "slowdown"
    share = violating(view.last_run.result)
    if share >= _MANY_VIOLATIONS:
        return "unexplained"
    return "no_pattern" if share > _FEW_VIOLATIONS else "few_violations" if share else "no_violations"


def worst_first(views: Sequence[ClassView]) -> list[ClassView]:
    def urgency(view: ClassView) -> tuple[int, float]:
        return get_args(Standing).index(standing(view)), -violating(view.last_run.result) if view.last_run else 0

    return sorted(views, key=urgency)


def headline(views: Sequence[ClassView]) -> str:
    """The state of everything, in a line. It is calm only when every class has a current result."""
    standings = [standing(view) for view in views]

    def names(*wanted: Standing) -> tuple[str, bool]:
        chosen = [view.settings.name for view, each in zip(views, standings, strict=True) if each in wanted]
        short = len(chosen) <= 2 and sum(map(len, chosen)) <= _LONGEST_NAMES
        return " and ".join(chosen) if short else counted(len(chosen), "class", "classes"), len(chosen) == 1

    if set(standings) == {"waiting"}:
        return "Waiting for the first run"
    slow, one = names("slowdown", "unexplained")
    unknown, _ = names("failing", "stale", "too_little_traffic", "waiting")
    parts = [f"{slow} {'is missing its' if one else 'are missing their'} SLO"] if slow else []
    if unknown:
        parts.append(f"{'no' if slow else 'No'} current answer for {unknown}")
    return "; ".join(parts) or "No slowdown found"


def causes_of(view: ClassView) -> list[PatternView]:
    return [pattern for pattern in view.patterns if at_work(pattern)]


def much_unexplained(view: ClassView) -> bool:
    """Every class has some stragglers. This is more than those, and more than a pattern's ragged edge."""
    if view.last_run is None or not view.last_run.enough_traffic:
        return False
    result = view.last_run.result
    return result.unexplained >= _MUCH_UNEXPLAINED and result.unexplained * violating(result) > _FEW_VIOLATIONS


def at_work(pattern: PatternView) -> bool:
    """A pattern stays open for some windows after its cause has stopped."""
    return pattern.state != "resolved" and not pattern.outdated and pattern.described_at >= pattern.current.window_end


def since(view: ClassView, pattern: PatternView) -> tuple[str, datetime]:
    """The time that matters most for a pattern, and the words that lead up to it.

    History knows when a window ended, but a reader looks for what changed: a slowdown dates from its window's start.
    """
    if not at_work(pattern) or view.last_run is None:
        return "Last seen", pattern.described_at
    length = view.last_run.window.end - view.last_run.window.start
    returns = [
        later.window_end
        for earlier, later in pairwise(pattern.observations)
        if earlier.state == "resolved" and later.state != "resolved"
    ]
    if pattern.state == "regressed" and pattern.last_regressed and pattern.last_regressed not in returns:
        return "Worse since", pattern.last_regressed - length
    if pattern.state == "improved":
        streak = list(takewhile(lambda each: each.state == "improved", reversed(pattern.observations)))
        return "Better since", (streak or [pattern.current])[-1].window_end - length
    if returns:
        return "Back since", returns[-1] - length
    # It may have been away for a time before the observations at hand.
    unbroken = pattern.last_regressed is None or pattern.observations[0].window_end <= pattern.first_seen
    return "Since" if unbroken else "First seen", pattern.first_seen - length
