"""The API's keys `standing` and `status`, which scripts from before incidents read. The page uses neither."""

from typing import Literal

from delagd.daemon.status import ClassView
from delagd.model.results import Pattern
from delagd.report.phrases import violating
from delagd.web.class_health import at_work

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

_MANY_VIOLATIONS = 0.1  # where the shipped alert on unexplained violations fires
_FEW_VIOLATIONS = 0.01


def no_answer(view: ClassView) -> Standing | None:
    if view.tally.consecutive_failures:
        return "failing"
    if view.last_run is None:
        return "waiting"
    if view.stale:
        return "stale"
    return None if view.last_run.enough_traffic else "too_little_traffic"


def status_of(view: ClassView) -> Standing:
    """It heeds neither baseline nor objective, so any cause is a slowdown."""
    if (missing := no_answer(view)) or view.last_run is None:
        return missing or "waiting"
    if any(map(at_work, view.patterns)):
        return "slowdown"
    share = violating(view.last_run.result)
    return "unexplained" if share >= _MANY_VIOLATIONS else _without_cause(share)


def standing(view: ClassView) -> Standing:
    """The objective says whether the SLO is missed. Without one, a cause that is not usual does, or many violations."""
    if (missing := no_answer(view)) or view.last_run is None:
        return missing or "waiting"
    result, objective = view.last_run.result, view.settings.objective
    causes, share = [each.pattern for each in view.patterns if at_work(each)], violating(result)
    unusual = not all(map(_is_usual, causes))
    if objective.is_missed(result.violations, result.requests) if objective else unusual or share >= _MANY_VIOLATIONS:
        unexplained = share * (result.unexplained if causes else 1)
        return "slowdown" if unusual else "unexplained" if unexplained >= _MANY_VIOLATIONS else "missing_slo"
    if result.comparison == "worse" or result.changes or any(cause.changed for cause in causes):
        return "changed"
    if not share:
        return "no_violations"
    if objective:
        return "within_objective"
    return "usual" if causes else _without_cause(share)


def _without_cause(share: float) -> Standing:
    return "no_pattern" if share > _FEW_VIOLATIONS else "few_violations" if share else "no_violations"


def _is_usual(pattern: Pattern) -> bool:
    """Without a baseline, only a natural tail is."""
    if pattern.changed is None:
        return pattern.explanation is not None and pattern.explanation.natural
    return not pattern.changed
