"""The page: an overview at `/`, and each pattern at `/patterns/<id>`."""

from collections.abc import Sequence

from flask import Blueprint, Response, request
from werkzeug.exceptions import HTTPException, ServiceUnavailable

from delagd.config.timetable import Timetable
from delagd.errors import RunError
from delagd.history.views import STATES, PatternView
from delagd.report.charts import Point, TrendChart, axis_top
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
        return _page(
            status,
            "overview.html",
            views=views,
            headline=headline(views),
            class_trends=_class_trends(views),
            waiting=any(standing(view) == "waiting" for view in views),
            with_evidence=active[:_INLINE_EVIDENCE],
            with_unexplained=[view.settings.name for view in views if much_unexplained(view)][:_INLINE_EVIDENCE],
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
