"""`/api/v1`: what the page shows, as read-only JSON."""

from collections.abc import Sequence
from typing import Any

import msgspec
from flask import Blueprint, Response, abort, request
from werkzeug.exceptions import HTTPException, NotFound, ServiceUnavailable

from delagd.errors import RunError
from delagd.history.export import history_document
from delagd.history.views import STATES, PatternView, Run
from delagd.model.results import suspects
from delagd.runtime.status import ClassView, Status
from delagd.web.class_health import at_work, standing, status_of

PREFIX = "/api"

_DEFAULT_WINDOWS = 48
_MOST_WINDOWS = 10_000


def blueprint(status: Status) -> Blueprint:
    api = Blueprint("api", __name__, url_prefix=f"{PREFIX}/v1")

    @api.get("/", strict_slashes=False)
    def index() -> Response:
        _allow()
        return _json(
            {"paths": [f"{PREFIX}/v1/{path}" for path in ("classes", "classes/{name}", "patterns", "patterns/{id}")]}
        )

    @api.get("/classes")
    def classes() -> Response:
        _allow("windows")
        views = status.classes(observations=_windows())
        found = suspects(run.result for run in current_runs(views).values())
        return _json({"suspects": found, "classes": [_class(view) for view in views]})

    @api.get("/classes/<path:name>")
    def one_class(name: str) -> Response:
        _allow("windows")
        return _json(_class(_named(status.classes(observations=_windows()), name)))

    @api.get("/patterns")
    def patterns() -> Response:
        _allow("windows", "class", "state")
        states = request.args.getlist("state") or STATES
        if not set(states) <= set(STATES):
            abort(400, f"state must be one of {', '.join(STATES)}.")
        views = status.classes(observations=_windows())
        views = [_named(views, name) for name in dict.fromkeys(request.args.getlist("class"))] or views
        return _json({"patterns": [_pattern(each) for view in views for each in view.patterns if each.state in states]})

    @api.get("/patterns/<pattern_id>")
    def one_pattern(pattern_id: str) -> Response:
        _allow()
        return _json(_pattern(found_pattern(status, pattern_id)[1]))

    @api.errorhandler(RunError)
    def unreadable(error: RunError) -> Response:
        return error_response(ServiceUnavailable(str(error)))

    return api


def found_pattern(status: Status, pattern_id: str) -> tuple[ClassView, PatternView]:
    found = status.pattern(pattern_id)
    if found is None:
        abort(404, f"There is no pattern {pattern_id}. It may have passed retention, or its class may have changed.")
    return found


def current_runs(views: Sequence[ClassView]) -> dict[str, Run]:
    """By class. A result that may no longer hold accuses nobody."""
    outdated = ("failing", "stale", "too_little_traffic")
    return {view.settings.name: view.last_run for view in views if view.last_run and standing(view) not in outdated}


def error_response(error: HTTPException) -> Response:
    body = msgspec.json.encode({"error": {"status": error.code, "message": error.description}})
    return Response(body, error.code, error.get_headers(), mimetype="application/json")


def _json(document: object) -> Response:
    return Response(msgspec.json.encode(document), mimetype="application/json")


def _allow(*parameters: str) -> None:
    """A misspelt filter would otherwise pass for one that matched everything."""
    for name in request.args:
        if name not in parameters:
            abort(400, f"Unknown parameter {name}; this path takes {', '.join(parameters) or 'none'}.")


def _windows() -> int:
    windows = request.args.get("windows", type=int) if "windows" in request.args else _DEFAULT_WINDOWS
    if windows is None or not 0 <= windows <= _MOST_WINDOWS:
        abort(400, f"windows must be a whole number from 0 to {_MOST_WINDOWS}.")
    return windows


def _named(views: list[ClassView], name: str) -> ClassView:
    for view in views:
        if view.settings.name == name:
            return view
    raise NotFound(f"There is no class {name}.")


def _class(view: ClassView) -> dict[str, Any]:
    return {
        "name": view.settings.name,
        "root": view.settings.root,
        "slo_ms": view.settings.slo.ms,
        "objective": float(view.settings.objective) if view.settings.objective else None,
        "labels": view.settings.labels,
        "status": status_of(view),
        "standing": standing(view),
        "stale": view.stale,
        "consecutive_failures": view.tally.consecutive_failures,
        "last_failure": view.tally.last_failure,
        "last_run": view.last_run,
        "windows": view.windows,
        "patterns": [_pattern(pattern) for pattern in view.patterns],
    }


def _pattern(view: PatternView) -> dict[str, Any]:
    (as_in_history,) = history_document([view])["patterns"]
    return {
        **as_in_history,
        "precision": view.current.precision,
        "recall": view.current.recall,
        "f1": view.current.f1,
        "impact": view.current.impact,
        "f1_change": view.f1_change,
        "active": at_work(view),
        "last_regressed": view.last_regressed,
        "last_seen": view.described_at,
        "periods": view.pattern.periods,
        "explanation": view.pattern.explanation,
    }
