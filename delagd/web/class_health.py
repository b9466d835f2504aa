"""How each class stands, and since when: the judgements that the page and the API make of stored history."""

from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise, takewhile
from typing import Literal, get_args

from delagd.config.classes import Objective
from delagd.history.views import PatternView
from delagd.model.results import Pattern, Result
from delagd.report.figures import counted
from delagd.report.phrases import violating
from delagd.runtime.status import ClassView

Standing = Literal[
    "slowdown",
    "unexplained",
    "missing_slo",
    "changed",
    "failing",
    "stale",
    "too_little_traffic",
    "waiting",
    "no_pattern",
    "usual",
    "within_objective",
    "few_violations",
    "no_violations",
]
"""From the most urgent to the least."""

_NO_ANSWER: tuple[Standing, ...] = ("failing", "stale", "too_little_traffic", "waiting")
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
    return _judge(view.last_run.result, causes_of(view), view.settings.objective)


def status_of(view: ClassView) -> Standing:
    """The API's `status`. It heeds neither baseline nor objective, so any cause is a slowdown."""
    if (found := standing(view)) in _NO_ANSWER or view.last_run is None:
        return found
    share = violating(view.last_run.result)
    return "slowdown" if causes_of(view) else "unexplained" if share >= _MANY_VIOLATIONS else _without_cause(share)


def _without_cause(share: float) -> Standing:
    return "no_pattern" if share > _FEW_VIOLATIONS else "few_violations" if share else "no_violations"


def _judge(result: Result, causes: Sequence[PatternView], objective: Objective | None) -> Standing:
    """The objective says whether the SLO is missed. Without one, a cause that is not usual does, or many violations."""
    share = violating(result)
    news = not all(_is_usual(cause.pattern) for cause in causes)
    if objective.is_missed(result.violations, result.requests) if objective else news or share >= _MANY_VIOLATIONS:
        unexplained = share * (result.unexplained if causes else 1)
        return "slowdown" if news else "unexplained" if unexplained >= _MANY_VIOLATIONS else "missing_slo"
    if result.changes or any(cause.pattern.changed for cause in causes):
        return "changed"
    if not share:
        return "no_violations"
    if objective:
        return "within_objective"
    return "usual" if causes else _without_cause(share)


def _is_usual(pattern: Pattern) -> bool:
    """Without a baseline, only a natural tail is."""
    if pattern.changed is None:
        return pattern.explanation is not None and pattern.explanation.natural
    return not pattern.changed


def worst_first(views: Sequence[ClassView]) -> list[ClassView]:
    def urgency(view: ClassView) -> tuple[int, float]:
        return get_args(Standing).index(standing(view)), -violating(view.last_run.result) if view.last_run else 0

    return sorted(views, key=urgency)


def headline(views: Sequence[ClassView]) -> str:
    """The state of everything, in a line. It is calm only when every class has a current result."""
    standings = [standing(view) for view in views]

    def classes(*wanted: Standing) -> list[str]:
        return [view.settings.name for view, each in zip(views, standings, strict=True) if each in wanted]

    if set(standings) == {"waiting"}:
        return "Waiting for the first run"
    parts = []
    if slow := classes("slowdown", "unexplained", "missing_slo"):
        parts.append(f"{_named(slow)} {'is missing its' if len(slow) == 1 else 'are missing their'} SLO")
    if changed := classes("changed"):
        parts.append(f"{_named(changed)} got slower")
    if unknown := classes(*_NO_ANSWER):
        parts.append(f"{'no' if parts else 'No'} current answer for {_named(unknown)}")
    return "; ".join(parts) or ("Nothing changed" if all(map(_is_compared, views)) else "No slowdown found")


def _is_compared(view: ClassView) -> bool:
    run = view.last_run
    return run is not None and run.result.baseline_requests > 0 and run.result.baseline_problem is None


def _named(names: Sequence[str]) -> str:
    short = len(names) <= 2 and sum(map(len, names)) <= _LONGEST_NAMES
    return " and ".join(names) if short else counted(len(names), "class", "classes")


def causes_of(view: ClassView) -> list[PatternView]:
    """Those at work, the changed ones first."""
    return sorted(filter(at_work, view.patterns), key=lambda cause: not cause.pattern.changed)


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
