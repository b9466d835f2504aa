"""Decides a pattern's state from its earlier windows. Nothing else counts, so states can be worked out again."""

from collections.abc import Sequence
from itertools import pairwise
from math import asin, sqrt
from statistics import median, median_low
from typing import Literal, NamedTuple

from delagd.config.history import TrendSettings

State = Literal["new", "regressed", "known", "improved", "resolved"]

MEMORY = 100
"""How many earlier windows a decision may look at."""

_QUIET_SHARE = 0.5
"""A pattern that the search misses is quiet below this share of its usual impact."""
_STEADY_SHARE = 0.75
"""Of two levels that count as the same, the lower is at least this share of the higher, or within noise of it."""
_DEVIATIONS = 3
"""What is beyond noise in a count: nine violations expected and none seen is just enough."""
_STEPS_FOR_SPREAD = 5
_MEDIAN_DEVIATION = 0.6745
"""Of a standard normal variable."""


class Level(NamedTuple):
    """A share of requests, as precise as if it came from a plain sample of `trials`."""

    share: float
    trials: int


class Evidence(NamedTuple):
    """What one window with enough traffic shows of one pattern."""

    found: bool
    impact: Level
    own_impact: Level
    """Less the violations that other causes would have brought about anyway."""
    precision: float
    slo_ms: float
    violating: float
    """The share of all requests that violate, whatever the cause."""
    rebased: bool = False
    """Another wording has moved the impact, though the cause is as it was. Earlier windows no longer compare."""
    changed: bool | None = None
    """Of a cause at work in a window with a baseline."""
    pushed: bool = False
    """It has not changed itself, but a change elsewhere or a rush hour pushes its requests towards the SLO."""


class Step(NamedTuple):
    evidence: Evidence
    state: State


class Usual(NamedTuple):
    """A pattern as it is in the windows in which the search finds it."""

    impact: float
    own_impact: float
    precision: float
    violating: float

    def holds(self, impact: float, precision: float, rows: int) -> bool:
        low, high = sorted((impact, self.impact))
        alike = low >= _STEADY_SHARE * high or high - low < _DEVIATIONS * sqrt(self.impact / rows)
        return alike and precision >= _STEADY_SHARE * self.precision

    def reached_by(self, impact: float) -> bool:
        return impact > _QUIET_SHARE * self.impact

    def is_quiet(self, evidence: Evidence) -> bool:
        at_work = self.reached_by(evidence.impact.share) and evidence.own_impact.share > _QUIET_SHARE * self.own_impact
        return not (evidence.found or at_work)


def usual(past: Sequence[Step], rules: TrendSettings) -> Usual:
    seen = [step.evidence for step in _since_rebased(past)]
    seen = [evidence for evidence in seen if not evidence.pushed] or seen
    found = [evidence for evidence in seen if evidence.found][-rules.baseline_windows :] or seen
    rows = [(each.impact.share, each.own_impact.share, each.precision, each.violating) for each in found]
    return Usual(*map(median, zip(*rows, strict=True)))


def next_state(past: Sequence[Step], now: Evidence, rules: TrendSettings) -> State:
    """`past` is oldest first, and holds only windows with enough traffic."""
    if now.pushed and (now.found or not past or _is_as_large(past, now, rules)):
        return "known"
    if not past:
        return "new" if now.found else "known"
    if now.found and now.changed and not _was_news(past):
        return "regressed"
    # What a change elsewhere made of it says nothing of its own trend.
    past = [step for step in past if not step.evidence.pushed or not (now.found or step.state == "known")]
    if not past:
        return "known"
    if past[-1].state == "resolved":
        return _after_resolved(past, now, rules)
    if now.rebased:
        return "known"
    past = _since_rebased(past)
    normal = usual(past, rules)
    if _is_gone(past, now, normal, rules):
        return "resolved"
    # Another SLO moves every impact, and says nothing of the cause.
    comparable = [step for step in past if step.evidence.slo_ms == now.slo_ms][-rules.baseline_windows - 1 :]
    direction = _direction(comparable, now, rules)
    if direction > 0 and not _ends_a_dip(comparable, now, rules):
        return "regressed"
    still_fading = past[-1].state == "improved" and normal.is_quiet(now)
    return "improved" if direction < 0 or still_fading else "known"


def _is_as_large(past: Sequence[Step], now: Evidence, rules: TrendSettings) -> bool:
    return past[-1].state != "resolved" and usual(past, rules).reached_by(now.impact.share)


def _was_news(past: Sequence[Step]) -> bool:
    """It is still open, and was not usual when it was last judged."""
    judged = [step.evidence.changed for step in past if step.evidence.changed is not None]
    return past[-1].state != "resolved" and all(judged[-1:])


def _since_rebased(past: Sequence[Step]) -> Sequence[Step]:
    return past[max((index for index, step in enumerate(past) if step.evidence.rebased), default=0) :]


def _after_resolved(past: Sequence[Step], now: Evidence, rules: TrendSettings) -> State:
    """The search may pick up a fixed cause's few chance violations once. It takes a rise, or a second find."""
    quiet = [step.evidence for step in past if not step.evidence.found][-rules.resolve_after :]
    has_risen = _shift([each.own_impact for each in quiet], now.own_impact, rules) > 0
    if not (now.found and (has_risen or past[-1].evidence.found)):
        return "resolved"
    return "known" if _never_left(quiet, now, rules) else "regressed"


def _never_left(quiet: Sequence[Evidence], now: Evidence, rules: TrendSettings) -> bool:
    """It resolved only because other patterns accounted for its requests, which are as slow as ever."""
    impacts = [each.impact for each in quiet]
    *violating, violating_now = (Level(each.violating, each.impact.trials) for each in (*quiet, now))
    return (
        _pooled(impacts).share > _QUIET_SHARE**2 * now.impact.share
        and _shift(impacts, now.impact, rules) <= 0
        and _shift(violating, violating_now, rules) <= 0
    )


def _is_gone(past: Sequence[Step], now: Evidence, normal: Usual, rules: TrendSettings) -> bool:
    """Quiet for several windows, and for so many requests that it would have shown: a rare cause takes longer."""
    missed: list[Evidence] = []
    for evidence in (now, *(step.evidence for step in reversed(past))):
        if evidence.found or (len(missed) < rules.resolve_after and not normal.is_quiet(evidence)):
            return False
        missed.append(evidence)
        if len(missed) >= rules.resolve_after and (
            _falls_short(_pooled([each.impact for each in missed]), normal.impact)
            or _falls_short(_pooled([each.own_impact for each in missed]), normal.own_impact)
        ):
            return True
    return len(past) >= MEMORY


def _falls_short(level: Level, usual_share: float) -> bool:
    shortfall, expected = (usual_share - level.share) * level.trials, usual_share * level.trials
    return level.share < _QUIET_SHARE * usual_share and shortfall > _DEVIATIONS * sqrt(expected)


def _direction(past: Sequence[Step], now: Evidence, rules: TrendSettings) -> int:
    """1 for worse and -1 for better. Another cause can move either impact, but not both."""
    plateau = [step.evidence for step in _plateau(past, rules)[-rules.baseline_windows :]]
    shift = _shift([evidence.impact for evidence in plateau], now.impact, rules, _spread(past))
    return shift if shift == _shift([evidence.own_impact for evidence in plateau], now.own_impact, rules) else 0


def _plateau(past: Sequence[Step], rules: TrendSettings) -> Sequence[Step]:
    """The windows since the last change, so that one change is reported once."""
    plateau = past[max((index for index, step in enumerate(past) if step.state != "known"), default=0) :]
    after_a_dip = len(plateau) > 1 and _shift([plateau[0].evidence.impact], plateau[1].evidence.impact, rules) > 0
    return plateau[1:] if after_a_dip else plateau


def _ends_a_dip(past: Sequence[Step], now: Evidence, rules: TrendSettings) -> bool:
    """A return to the old level after one good window is no news."""
    return past[-1].state == "improved" and len(past) > 1 and _direction(past[:-1], now, rules) <= 0


def _shift(baseline: Sequence[Level], now: Level, rules: TrendSettings, spread: float = 0.0) -> int:
    """The sign of a change that is both large and beyond noise; else 0."""
    before = _pooled(baseline)
    low, high = sorted((before.share, now.share))
    if not before.trials or not now.trials or high <= low * (1 + rules.min_change):
        return 0
    sampling = sqrt(1 / before.trials + 1 / now.trials)
    # The spread is a rough estimate, so it counts only where it is well above what sampling explains.
    if _angle(high) - _angle(low) < rules.significance * max(sampling, spread - sampling):
        return 0
    return 1 if now.share > before.share else -1


def _spread(past: Sequence[Step]) -> float:
    """How far the impact usually moves from one window to the next. Real traffic varies more than sampling would."""
    steps = [abs(b - a) for a, b in pairwise(_angle(step.evidence.impact.share) for step in past)]
    return median_low(steps) / _MEDIAN_DEVIATION if len(steps) >= _STEPS_FOR_SPREAD else 0.0


def _pooled(levels: Sequence[Level]) -> Level:
    trials = sum(level.trials for level in levels)
    return Level(sum(level.share * level.trials for level in levels) / trials if trials else 0.0, trials)


def _angle(share: float) -> float:
    """On this scale a share's variance is 1 / trials, whatever the share."""
    return 2 * asin(sqrt(min(share, 1.0)))
