"""What the log says of a stored window. An automatic class gets a line only when it has something to tell."""

import logging
from collections.abc import Sequence

from delagd.daemon.classes import LeftOut
from delagd.daemon.logs import about
from delagd.history.examining import Report
from delagd.history.views import Run
from delagd.history.windows import News
from delagd.model.window import Window

log = logging.getLogger(__name__)

_MOST_TOLD = 10
"""Of the automatic classes of one window."""


def tell_stored(window: Window, reports: Sequence[Report], news: News) -> None:
    automatic = {
        each.request_class.name for each in (each.findings for each in reports) if each.request_class.automatic
    }
    notable = [name for name, run in news.runs.items() if name in automatic and (run.result.changes or run.warnings)]
    told = set(sorted(notable, key=lambda name: not news.runs[name].result.changes)[:_MOST_TOLD])
    for name, run in news.runs.items():
        if name not in automatic or name in told:
            _tell_run(run, about(window, name))
            for pattern_id, state in news.states.get(name, {}).items():
                log.info("a pattern is %s", state, extra=about(window, name) | {"pattern_id": pattern_id})
    if results := [news.runs[name].result for name in automatic]:
        totals = sum(each.requests for each in results), sum(each.comparison == "worse" for each in results)
        log.info("stored; automatic classes: %d, requests: %d, worse: %d", len(results), *totals, extra=about(window))
    for verb, incidents in (("began", news.opened), ("ended", news.ended)):
        for incident in incidents:
            log.info("an incident %s: %s", verb, incident.summary, extra=about(window) | {"incident_id": incident.id})


def tell_left_out(before: LeftOut | None, now: LeftOut) -> None:
    """Only as it begins: the page and the metrics keep count."""
    if now.endpoints and not (before and before.endpoints):
        message = "auto_classes.limit (%d) leaves out %d endpoints with %d requests; the busiest are %s"
        log.warning(message, now.limit, now.endpoints, now.requests, ", ".join(now.busiest), extra=about(now.window))


def _tell_run(run: Run, fields: dict[str, str]) -> None:
    result, seconds = run.result, sum(run.stage_seconds.values())
    message = "stored in %.1fs; requests: %d, violations: %d, patterns: %d, comparison: %s"
    counts = result.requests, result.violations, len(result.patterns)
    log.info(message, seconds, *counts, result.comparison or "none, as there is no baseline yet", extra=fields)
    for warning in filter(None, (*run.warnings, result.baseline_problem)):
        log.warning("%s", warning, extra=fields)
    for change in result.changes:
        log.info("changed: %s", change.summary, extra=fields)
