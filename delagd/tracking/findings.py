"""Analyses one window's table in the light of the stored patterns."""

from collections.abc import Sequence
from dataclasses import dataclass

from delagd.analysis.analyze import analyze, evaluate
from delagd.analysis.scores import Scores, score
from delagd.config.classes import RequestClass
from delagd.config.settings import DetectionSettings
from delagd.model.predicates import matching_rows
from delagd.model.results import Pattern, Result
from delagd.model.table import Mask, RequestTable
from delagd.tracking.candidates import Tracked
from delagd.tracking.identity import Cause, identify
from delagd.tracking.impact import is_rebased, measure, measure_missed
from delagd.tracking.states import Evidence


@dataclass(frozen=True)
class Question:
    table: RequestTable
    request_class: RequestClass
    stored: Sequence[Tracked]
    detection: DetectionSettings
    min_requests: int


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


def examine(question: Question) -> Findings:
    """Every open pattern gets a sighting, found or not."""
    table, slo_ms, name = question.table, question.request_class.slo.ms, question.request_class.name
    enough_traffic = round(table.count()) >= question.min_requests
    if enough_traffic:
        result = analyze(table, slo_ms, name=name, method=question.detection.method, seed=question.detection.seed)
        causes = identify(table, slo_ms, result.patterns, question.stored)
    else:
        result, causes = evaluate(table, slo_ms, [], name=name), []
    found = [matching_rows(cause.predicates, table) for cause in causes]
    active = [
        (cause, score(table, slo_ms, rows), _measure_found(question, cause, rows, found))
        for cause, rows in zip(causes, found, strict=True)
    ]
    sightings = []
    for tracked in question.stored:
        if tracked.open and all(tracked.id != cause.id for cause in causes):
            rows = matching_rows(tracked.pattern.predicates, table)
            scores, evidence = (
                score(table, slo_ms, rows),
                measure_missed(table, slo_ms, rows, found, tracked.usual.precision),
            )
            if tracked.usual.is_quiet(evidence):
                sightings.append(Sighting(tracked.id, scores, evidence, None))
            else:
                active.append((Cause(tracked.id, tracked.pattern.predicates), scores, evidence))
    active.sort(key=lambda each: -each[1].impact)
    wordings = [cause.predicates for cause, _, _ in active]
    if wordings != [pattern.predicates for pattern in result.patterns]:
        result = evaluate(table, slo_ms, wordings, name=name)
    for (cause, scores, evidence), pattern in zip(active, result.patterns, strict=True):
        sightings.append(Sighting(cause.id, scores, evidence, pattern if enough_traffic else None))
    return Findings(result, enough_traffic, sightings)


def _measure_found(question: Question, cause: Cause, rows: Mask, found: Sequence[Mask]) -> Evidence:
    table, slo_ms = question.table, question.request_class.slo.ms
    evidence = measure(table, slo_ms, rows, found)
    for tracked in question.stored:
        if tracked.id == cause.id and tracked.open and tracked.pattern.predicates != cause.predicates:
            former = score(table, slo_ms, matching_rows(tracked.pattern.predicates, table))
            return evidence._replace(rebased=is_rebased(evidence, former.impact, tracked.usual))
    return evidence
