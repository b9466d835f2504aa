"""Analyses one window's table in the light of the windows and the causes before it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from delagd.analysis.analyze import analyze, evaluate
from delagd.analysis.scores import Scores, score, share
from delagd.changes import Profile, summarize
from delagd.config.classes import RequestClass
from delagd.config.settings import DetectionSettings
from delagd.model.predicates import matching_rows
from delagd.model.results import Pattern, Result
from delagd.model.table import Mask, RequestTable
from delagd.tracking.candidates import Tracked
from delagd.tracking.identity import identify
from delagd.tracking.impact import is_rebased, measure, measure_missed
from delagd.tracking.states import Evidence
from delagd.tracking.verdicts import Past, Verdict, judge


@dataclass(frozen=True)
class Question:
    table: RequestTable
    request_class: RequestClass
    stored: Sequence[Tracked]
    detection: DetectionSettings
    min_requests: int
    past: Past = field(default_factory=Past)

    @property
    def enough_traffic(self) -> bool:
        return round(self.table.count()) >= self.min_requests


@dataclass(frozen=True)
class Sighting:
    """One cause in one window."""

    id: str | None
    """None for a new cause."""
    scores: Scores
    evidence: Evidence
    pattern: Pattern | None
    """None when it is quiet, or the traffic too little to tell: what was last known of it then stays."""


@dataclass(frozen=True)
class Findings:
    result: Result
    """Of the causes at work, in their stored wording."""
    enough_traffic: bool
    sightings: Sequence[Sighting]
    profile: Profile | None = None
    """None with too little traffic."""
    verdict: Verdict = field(default_factory=Verdict)


class _Seen(NamedTuple):
    id: str | None
    pattern: Pattern
    scores: Scores
    evidence: Evidence
    at_work: bool = True


def survey(question: Question) -> Findings:
    """For a window that only serves as a baseline: nothing is searched for."""
    table, request_class = question.table, question.request_class
    result = evaluate(table, request_class.slo.ms, [], name=request_class.name)
    return Findings(result, question.enough_traffic, [], summarize(table) if question.enough_traffic else None)


def examine(question: Question) -> Findings:
    """Every open pattern gets a sighting, found or not."""
    table, slo_ms, name = question.table, question.request_class.slo.ms, question.request_class.name
    profile = summarize(table) if question.enough_traffic else None
    baseline, verdict = (None, Verdict()) if profile is None else judge(profile, question.past)
    if profile is None:
        result = evaluate(table, slo_ms, [], name=name)
    else:
        method, seed = question.detection.method, question.detection.seed
        result = analyze(table, slo_ms, name=name, method=method, seed=seed, baseline=baseline)
    seen = sorted(_follow(question, result), key=lambda each: (not each.pattern.changed, -each.scores.impact))
    active = [each.pattern for each in seen if each.at_work]
    if active != list(result.patterns):
        result = evaluate(table, slo_ms, active, name=name, baseline=baseline)
    described, sightings = iter(result.patterns), []
    for each in seen:
        pattern = next(described) if each.at_work and profile is not None else None
        is_pushed = not each.pattern.changed and (verdict.rush_hour or bool(result.changes))
        evidence = each.evidence._replace(changed=pattern.changed if pattern else None, pushed=is_pushed)
        sightings.append(Sighting(each.id, each.scores, evidence, pattern))
    return Findings(result, question.enough_traffic, sightings, profile, verdict)


def _follow(question: Question, result: Result) -> list[_Seen]:
    causes = identify(question.table, result.slo_ms, result.patterns, question.stored)
    found = [(cause.id, cause.pattern) for cause in causes if cause.pattern is not None]
    rows = [matching_rows(pattern.predicates, question.table) for _, pattern in found]
    missed = [each for each in question.stored if each.open and all(each.id != cause.id for cause in causes)]
    return [
        *(_found(question, *cause, own, rows) for cause, own in zip(found, rows, strict=True)),
        *(_missed(question, result, each, rows) for each in missed),
    ]


def _found(question: Question, cause_id: str | None, pattern: Pattern, rows: Mask, found: Sequence[Mask]) -> _Seen:
    table, slo_ms = question.table, question.request_class.slo.ms
    evidence = measure(table, slo_ms, rows, found)
    if pattern.changed and pattern.explanation is not None:
        # It may strike every request, so only the baseline can tell what would have happened anyway.
        own = share(pattern.explanation.avoidable_violations, table.count())
        evidence = evidence._replace(own_impact=evidence.impact._replace(share=min(own, evidence.impact.share)))
    for tracked in question.stored:
        if tracked.id == cause_id and tracked.open and tracked.pattern.predicates != pattern.predicates:
            former = score(table, slo_ms, matching_rows(tracked.pattern.predicates, table))
            evidence = evidence._replace(rebased=is_rebased(evidence, former.impact, tracked.usual))
    return _Seen(cause_id, pattern, score(table, slo_ms, rows), evidence)


def _missed(question: Question, result: Result, tracked: Tracked, found: Sequence[Mask]) -> _Seen:
    table, slo_ms, pattern = question.table, result.slo_ms, tracked.pattern
    rows = matching_rows(pattern.predicates, table)
    is_as_large = tracked.usual.reached_by(score(table, slo_ms, rows).impact)
    is_over = result.baseline_requests > 0 and all(each.service != pattern.service for each in result.changes)
    if is_over and pattern.changed and not is_as_large:
        rows = np.zeros_like(rows)  # What it still matches is the site's usual tail.
    elif is_over or (result.baseline_requests and pattern.changed is None):
        pattern = replace(pattern, changed=False)
    evidence = measure_missed(table, slo_ms, rows, found, tracked.usual.precision)
    has_become_usual = bool(tracked.pattern.changed) and not pattern.changed
    at_work = has_become_usual or not tracked.usual.is_quiet(evidence)
    # The bounds of a site's usual tail also match an incident there, which is neither its impact nor its story.
    incidents = [each for each in result.patterns if each.changed and each.service == pattern.service]
    if incidents and not pattern.changed:
        spared = ~np.any([matching_rows(each.predicates, table) for each in incidents], axis=0)
        if 2 * score(table, slo_ms, rows & spared).impact < evidence.impact.share:
            at_work = False
            if 2 * table.count(spared) > table.count():  # else too little is left to show that it is still there
                rows = rows & spared
                evidence = measure_missed(table, slo_ms, rows, found, tracked.usual.precision)
    return _Seen(tracked.id, pattern, score(table, slo_ms, rows), evidence, at_work)
