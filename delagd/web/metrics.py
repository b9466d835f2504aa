"""Every metric. Names and labels are a public interface: add to them, and rename none.

Series are built from what is stored, so that those of a resolved pattern or a removed class go by themselves.
"""

import platform
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.metadata import version

from flask import Request, Response
from prometheus_client import Metric, ProcessCollector

from delagd.config.classes import RequestClass
from delagd.config.settings import Settings
from delagd.config.timetable import Timetable
from delagd.errors import RunError
from delagd.history.reading import Revision, read_class, revision
from delagd.history.views import STATES, ClassHistory, PatternView, Run
from delagd.model.results import Change
from delagd.model.text import printable
from delagd.runtime.status import Status
from delagd.web.exposition import Exposition, Rendered

Labels = Mapping[str, str]
Sample = tuple[str, Labels, float]

HELP = {
    "pattern_f1_ratio": "How well the pattern accounts for the violations, in its last window with enough traffic.",
    "pattern_precision_ratio": "Share of the pattern's requests that violate the SLO.",
    "pattern_recall_ratio": "Share of the violations that the pattern matches.",
    "pattern_impact_ratio": "Share of all requests that match the pattern and violate the SLO.",
    "pattern_f1_change_ratio": "The pattern's F1 less its mean over the recent windows.",
    "pattern_violations": "Violations that the pattern matches.",
    "pattern_added_latency_seconds": "What the pattern adds to a typical request, when it was last at work.",
    "pattern_first_seen_timestamp_seconds": "End of the first window with the pattern.",
    "pattern_last_regressed_timestamp_seconds": "End of the last window in which the pattern regressed.",
    "pattern_state": "1 for the state that the pattern is in.",
    "pattern_changed": "1 for a cause that the baseline did not have, 0 for a usual one; absent without a baseline.",
    "pattern_info": "The pattern in words, its likeliest culprit, the service at fault and its class's labels.",
    "pattern_explanation_info": "Where the pattern's time went, in sentences, when it was last at work.",
    "patterns_omitted": "Patterns without series because of metrics.max_patterns.",
    "class_info": "The class's labels.",
    "slo_seconds": "The class's SLO.",
    "slo_objective_ratio": "Share of the class's requests that should meet the SLO; absent without an objective.",
    "baseline_requests": "Requests in the baseline of the newest stored window; 0 without one that could be used.",
    "change_baseline_seconds": "Typical time at a site that has changed, in the baseline.",
    "change_now_seconds": "Typical time at a site that has changed, in the newest stored window.",
    "change_violations": "Violations that would go if the change were undone.",
    "window_requests": "Requests in the newest stored window.",
    "window_violations": "Requests slower than the SLO in the newest stored window.",
    "window_analyzed_requests": "Requests analysed: fewer than all when the window was sampled.",
    "window_enough_traffic": "1 if the newest stored window had at least trends.min_requests.",
    "window_precision_ratio": "Precision of all patterns together.",
    "window_recall_ratio": "Recall of all patterns together.",
    "window_f1_ratio": "F1 of all patterns together.",
    "window_unexplained_ratio": "Share of the violations that no pattern matches.",
    "window_spans": "Spans read for the newest stored window.",
    "window_dropped": "Spans or traces left out of the newest stored window.",
    "window_repaired": "Spans or traces mended in the newest stored window.",
    "window_end_timestamp_seconds": "End of the newest stored window.",
    "run_stage_duration_seconds": "Time that each stage took for the newest stored window.",
    "run_searches": "Searches sent to the cluster for the newest stored window.",
    "run_documents": "Documents that the cluster returned for the newest stored window.",
    "run_bytes": "Bytes that the cluster returned for the newest stored window.",
    "runs_total": "Runs of one window attempted since the start.",
    "run_failures_total": "Runs that failed since the start.",
    "consecutive_run_failures": "Runs that have failed since the last success or the start.",
    "last_success_timestamp_seconds": "When the newest window was stored; 0 if none is.",
    "schedule_period_seconds": "Time between runs; with cron, the longer of the gaps around the latest.",
    "schedule_timeout_seconds": "The longest that one run may take.",
    "history_readable": "1 if this scrape could read the history file.",
    "history_size_bytes": "Size of the history file and its write-ahead log.",
    "config_last_reload_successful": "1 if the configuration last loaded without a fault.",
    "config_last_reload_success_timestamp_seconds": "When the configuration last loaded without a fault.",
    "web_info": "Where people reach the page.",
    "build_info": "The versions of delagd and Python.",
}
_LONGEST_LABEL = 500
_LONGEST_DETAILS = 1000  # several sentences, yet within the 2,048 bytes that hosted stores allow a label
_COSTS = ("searches", "documents", "bytes")


class MetricsPage:
    """Keeps each class's series until its history or the settings change: a scrape shares its CPU with the runs."""

    def __init__(self, status: Status) -> None:
        self._status = status
        self._build = {"version": version("delagd"), "python_version": platform.python_version()}
        self._process = ProcessCollector(registry=None)
        self._kept: dict[str, tuple[Settings, dict[Revision, Rendered]]] = {}
        """By media type."""

    def respond(self, request: Request) -> Response:
        """When history cannot be read the scrape still succeeds, so that the failure can be alerted on."""
        exposition, settings = Exposition(request), self._status.settings
        samples = list(self._of_daemon(settings))
        try:
            stored = self._of_history(settings, exposition)
        except RunError:
            stored = [exposition.render(_families(_of_class(each, ClassHistory(), 0))) for each in settings.classes]
            samples.append(("history_readable", {}, 0))
        else:
            samples.append(("history_readable", {}, 1))
        return exposition.response([*stored, exposition.render([*_families(samples), *self._process.collect()])])

    def _of_daemon(self, settings: Settings) -> Iterator[Sample]:
        status = self._status
        yield "build_info", self._build, 1
        yield "web_info", {"external_url": (settings.web.external_url or "").rstrip("/")}, 1
        yield "config_last_reload_successful", {}, status.reload_succeeded
        yield "config_last_reload_success_timestamp_seconds", {}, status.loaded_at.timestamp()
        yield "schedule_period_seconds", {}, Timetable(settings.schedule).period(status.clock()).total_seconds()
        yield "schedule_timeout_seconds", {}, settings.schedule.timeout.total_seconds()
        yield "history_size_bytes", {}, status.history.size_bytes()
        for request_class in settings.classes:
            labels, tally = {"request_class": request_class.name}, status.tally(request_class.name)
            yield "class_info", labels | request_class.labels, 1
            yield "slo_seconds", labels, request_class.slo.total_seconds()
            if request_class.objective is not None:
                yield "slo_objective_ratio", labels, float(request_class.objective)
            yield "runs_total", labels, tally.runs
            yield "run_failures_total", labels, tally.failures
            yield "consecutive_run_failures", labels, tally.consecutive_failures

    def _of_history(self, settings: Settings, exposition: Exposition) -> list[Rendered]:
        kept_for, kept = self._kept.get(exposition.media_type, (None, {}))
        groups = {}
        with self._status.history.reading() as connection:
            for request_class in settings.classes:
                key = revision(connection, request_class)
                if kept_for is settings and key in kept:
                    groups[key] = kept[key]
                else:
                    stored = read_class(connection, request_class, settings.trends, 0, settings.metrics.keep_resolved)
                    samples = _of_class(request_class, stored, settings.metrics.max_patterns)
                    groups[key] = exposition.render(_families(samples))
        self._kept[exposition.media_type] = settings, groups
        return list(groups.values())


def _families(samples: Iterable[Sample]) -> Iterable[Metric]:
    families: dict[str, Metric] = {}
    for name, labels, value in samples:
        if name not in families:
            kind = "counter" if name.endswith("_total") else "gauge"
            families[name] = Metric(f"delagd_{name.removesuffix('_total')}", HELP[name], kind)
        families[name].add_sample(f"delagd_{name}", dict(labels), value)
    return families.values()


def _of_class(request_class: RequestClass, stored: ClassHistory, max_patterns: int) -> Iterator[Sample]:
    labels, run = {"request_class": request_class.name}, stored.last_run
    yield "last_success_timestamp_seconds", labels, 0 if run is None else run.finished_at.timestamp()
    if run is None:
        return
    yield from _of_run(run, labels)
    yield from _of_changes(run.result.changes[:max_patterns], labels)
    patterns = [pattern for pattern in stored.patterns if not pattern.outdated]
    yield "patterns_omitted", labels, len(patterns[max_patterns:])
    for pattern in patterns[:max_patterns]:
        yield from _of_pattern(pattern, labels | {"pattern_id": pattern.id}, request_class.labels)


def _of_run(run: Run, labels: dict[str, str]) -> Iterator[Sample]:
    result = run.result
    yield "window_requests", labels, result.requests
    yield "window_violations", labels, result.violations
    yield "window_analyzed_requests", labels, result.analyzed_requests
    yield "window_enough_traffic", labels, run.enough_traffic
    yield "window_precision_ratio", labels, result.precision
    yield "window_recall_ratio", labels, result.recall
    yield "window_f1_ratio", labels, result.f1
    yield "window_unexplained_ratio", labels, result.unexplained
    yield "window_spans", labels, run.spans
    yield "baseline_requests", labels, result.baseline_requests
    yield from ((f"run_{name}", labels, run.cost[name]) for name in _COSTS if name in run.cost)
    yield "window_end_timestamp_seconds", labels, run.window.end.timestamp()
    for name, label, values in (
        ("window_dropped", "reason", run.dropped),
        ("window_repaired", "reason", run.repaired),
        ("run_stage_duration_seconds", "stage", run.stage_seconds),
    ):
        yield from ((name, labels | {label: key}, value) for key, value in values.items())


def _of_changes(changes: Sequence[Change], labels: dict[str, str]) -> Iterator[Sample]:
    """Where names that were cut short coincide, the strongest change stands: a series may appear only once."""
    seen = []
    for change in changes:
        site = _as_labels(
            culprit_service=change.service,
            rpc=change.rpc,
            location=change.location,
            callee=change.callee,
            target=change.target,
            kind=change.kind,
        )
        if site not in seen:
            seen.append(site)
            yield "change_baseline_seconds", labels | site, change.baseline_ms / 1000
            yield "change_now_seconds", labels | site, change.now_ms / 1000
            yield "change_violations", labels | site, change.violations


def _of_pattern(view: PatternView, labels: dict[str, str], class_labels: dict[str, str]) -> Iterator[Sample]:
    now, pattern = view.current, view.pattern
    yield "pattern_f1_ratio", labels, now.f1
    yield "pattern_precision_ratio", labels, now.precision
    yield "pattern_recall_ratio", labels, now.recall
    yield "pattern_impact_ratio", labels, now.impact
    yield "pattern_f1_change_ratio", labels, view.f1_change
    yield "pattern_violations", labels, now.violations
    yield "pattern_first_seen_timestamp_seconds", labels, view.first_seen.timestamp()
    if view.last_regressed is not None:
        yield "pattern_last_regressed_timestamp_seconds", labels, view.last_regressed.timestamp()
    if pattern.changed is not None:
        yield "pattern_changed", labels, pattern.changed
    for state in STATES:
        yield "pattern_state", labels | {"state": state}, state == now.state
    # Rules turn every label of this series but `description` and `culprit` into a label of the alert, so a label that
    # moves from window to window belongs on the next one. A class's own `culprit_service` wins.
    culprit = next(iter(pattern.culprits), None)
    words = _as_labels(description=pattern.description, culprit=culprit, culprit_service=pattern.service)
    yield "pattern_info", labels | words | class_labels, 1
    if (explanation := pattern.explanation) is not None:
        details = printable(" ".join(explanation.details))[:_LONGEST_DETAILS]
        words = _as_labels(summary=explanation.summary, target=pattern.target) | {"details": details}
        yield "pattern_explanation_info", labels | words, 1
        yield "pattern_added_latency_seconds", labels, explanation.added_latency_ms / 1000


def _as_labels(**texts: str | None) -> dict[str, str]:
    return {name: printable(text or "")[:_LONGEST_LABEL] for name, text in texts.items()}
