"""Every metric. Names and labels are a public interface: add to them, and rename none.

Series are built from what is stored, so that those of a resolved pattern or a removed class go by themselves.
"""

import platform
from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import version

from flask import Request, Response
from prometheus_client import Metric, ProcessCollector

from delagd.config.classes import RequestClass
from delagd.config.settings import Settings
from delagd.config.timetable import Timetable
from delagd.errors import RunError
from delagd.history.reading import Revision, read_class, revision
from delagd.history.views import STATES, ClassHistory, PatternView, Run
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
    "pattern_info": "The pattern in words, its likeliest culprit and its class's labels.",
    "patterns_omitted": "Patterns without series because of metrics.max_patterns.",
    "class_info": "The class's labels.",
    "slo_seconds": "The class's SLO.",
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
    yield "window_end_timestamp_seconds", labels, run.window.end.timestamp()
    for name, label, values in (
        ("window_dropped", "reason", run.dropped),
        ("window_repaired", "reason", run.repaired),
        ("run_stage_duration_seconds", "stage", run.stage_seconds),
    ):
        yield from ((name, labels | {label: key}, value) for key, value in values.items())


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
    if pattern.explanation is not None:
        yield "pattern_added_latency_seconds", labels, pattern.explanation.added_latency_ms / 1000
    for state in STATES:
        yield "pattern_state", labels | {"state": state}, state == now.state
    words = {"description": pattern.description, "culprit": next(iter(pattern.culprits), "")}
    yield (
        "pattern_info",
        labels | class_labels | {key: printable(text)[:_LONGEST_LABEL] for key, text in words.items()},
        1,
    )
