"""The page: an overview at `/`, and each pattern at `/patterns/<id>`."""

from collections.abc import Sequence

from flask import Blueprint, Response, request
from werkzeug.exceptions import HTTPException, ServiceUnavailable

from delagd.config.timetable import Timetable
from delagd.errors import RunError
from delagd.history.views import STATES, PatternView, Run
from delagd.report import phrases, suspects
from delagd.report.charts import Point, TrendChart, axis_top
from delagd.report.figures import percent
from delagd.report.html import CONTENT_POLICY, render
from delagd.runtime.status import ClassView, Status
from delagd.web import api
from delagd.web.class_health import at_work, causes_of, headline, much_unexplained, since, standing, worst_first

_OVERVIEW_WINDOWS = 48
_PATTERN_WINDOWS = 336
_INLINE_EVIDENCE = 12  # the overview shares a process with scrapes, so its size is bounded

_HEADERS = {
    "Content-Security-Policy": f"{CONTENT_POLICY}; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def blueprint(status: Status) -> Blueprint:
    """Also gives every response of the application its security headers, and every error its page."""
    pages = Blueprint("pages", __name__)

    @pages.get("/")
    def overview() -> str:
        views = worst_first(status.classes(observations=_OVERVIEW_WINDOWS))
        active = [pattern.id for view in views for pattern in view.patterns if pattern.state != "resolved"]
        current = api.current_runs(views)
        found = suspects.summaries([run.result for run in current.values()])
        doubted = [name for name, run in current.items() if _is_doubtful_all_clear(run)]
        state = headline(views) + ("; some requests may be missing" if doubted else "")
        return _page(
            status,
            "overview.html",
            views=views,
            current=current,
            doubted=doubted,
            found=found,
            anchors={name: f"class-{name}" for name in current},
            headline=suspects.headline(found) if found else state,
            subline=state if found else None,
            against_objective=_against_objective,
            class_trends=_class_trends(views),
            waiting=any(standing(view) == "waiting" for view in views),
            with_evidence=active[:_INLINE_EVIDENCE],
            with_unexplained=[view.settings.name for view in views if _has_more_to_show(view)][:_INLINE_EVIDENCE],
        )

    @pages.get("/patterns/<pattern_id>")
    def pattern(pattern_id: str) -> str:
        view, found = api.found_pattern(status, pattern_id)
        return _page(status, "pattern.html", view=view, pattern=found)

    @pages.app_errorhandler(HTTPException)
    def refusal(error: HTTPException) -> Response:
        if request.path.startswith(api.PREFIX):
            return api.error_response(error)
        return Response(_page(status, "error.html", error=error), error.code, error.get_headers())

    @pages.errorhandler(RunError)
    def unreadable(error: RunError) -> Response:
        return refusal(ServiceUnavailable(str(error)))

    @pages.after_app_request
    def secure(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response

    return pages


def _page(status: Status, template: str, **values: object) -> str:
    now, settings = status.clock(), status.settings
    return render(
        template,
        # Relative links hold behind a proxy that serves the daemon under a path.
        home="../" * (request.path.count("/") - 1) or "./",
        now=now,
        next_run=Timetable(settings.schedule).next_run(now),
        trace_url=settings.web.trace_url,
        trends=settings.trends,
        states=STATES,
        standing=standing,
        at_work=at_work,
        causes_of=causes_of,
        much_unexplained=much_unexplained,
        since=since,
        pattern_trend=_pattern_trend,
        **values,
    )


def _is_doubtful_all_clear(run: Run) -> bool:
    return not run.result.violations and not run.result.changes and bool(phrases.cautions(run.dropped, run.warnings))


def _has_more_to_show(view: ClassView) -> bool:
    """Than its patterns do."""
    return much_unexplained(view) or (view.last_run is not None and phrases.has_untold_change(view.last_run.result))


def _against_objective(view: ClassView) -> list[str]:
    objective = view.settings.objective
    if objective is None or view.last_run is None or not view.last_run.result.violations:
        return []
    missed = objective.is_missed(view.last_run.result.violations, view.last_run.result.requests)
    allowed = f"its objective of {objective}, which allows {percent(1 - objective)}"
    return [f"The class misses {allowed}." if missed else f"The class is within {allowed}."]


def _class_trends(views: Sequence[ClassView]) -> dict[str, TrendChart]:
    """By name. They stand in one column, so they share both axes."""
    points = {
        view.settings.name: [
            Point(each.window_end, each.violations / each.requests, "class") for each in view.windows if each.requests
        ]
        for view in views
    }
    axis = sorted({each.window_end for view in views for each in view.windows})[-_OVERVIEW_WINDOWS:]
    top = axis_top(point.value for trend in points.values() for point in trend)
    return {name: TrendChart(trend, axis, top) for name, trend in points.items() if trend}


def _pattern_trend(view: ClassView, pattern: PatternView, score: str) -> TrendChart:
    """Patterns share their class's time axis, which shows when each began."""
    shown = pattern.observations[-_PATTERN_WINDOWS:]
    points = [Point(each.window_end, getattr(each, score), each.state) for each in shown if each.enough_traffic]
    axis = [pattern.current.window_end] if not shown else [shown[-1].window_end]
    return TrendChart(points, axis + [each.window_end for each in view.windows], top=1 if score == "f1" else None)
