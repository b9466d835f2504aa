"""What the demo found, and where to look, in a few lines."""

from collections.abc import Iterator, Sequence
from datetime import datetime

from delagd.report import phrases, suspects
from delagd.report.figures import length, listed, percent, slo
from delagd.runtime.status import ClassView
from delagd.web.class_health import at_work, since


def summary(views: Sequence[ClassView], now: datetime) -> str:
    requests = sum(window.requests for view in views for window in view.windows)
    lines = [f"delagd analysed {requests:,} requests to a simulated shop, and found:"]
    if found := suspects.summaries([view.last_run.result for view in views if view.last_run]):
        lines += ["", f"{suspects.headline(found)}.", *(line for suspect in found for line in _suspect(suspect))]
    for view in views:
        lines += ["", *_class(view, now)]
    return "\n".join(lines)


def directions(url: str) -> str:
    return (
        f"Open {url} and click a cause, to see its trend and where the time went.\n"
        f"  For Prometheus: {url}/metrics\n"
        f"  As JSON:        {url}/api/v1/patterns\n"
        "  On your traces: delagd analyze FILE --slo p95 --baseline HEALTHY\n"
        "Press Ctrl-C to stop."
    )


def _suspect(suspect: suspects.SuspectSummary) -> Iterator[str]:
    (_, _, before), (_, _, now) = suspects.before_and_now(suspect.changes[0])
    yield f"- {suspect.title}: from {before} to {now}; it slows {listed([harm.name for harm in suspect.harms])}"


def _class(view: ClassView, now: datetime) -> Iterator[str]:
    share = phrases.violating(view.last_run.result) if view.last_run else 0
    yield f"{view.settings.name}: {percent(share)} of requests miss the SLO of {slo(view.settings.slo.ms)}"
    for pattern in view.patterns:
        words, time = since(view, pattern)
        impact = f"{percent(pattern.current.impact)} of requests, " if at_work(pattern) else ""
        usual = ", as usual" if pattern.pattern.changed is False else ""
        yield f"  {pattern.state:<10} {phrases.headline(pattern.pattern)}{usual}"
        yield f"  {'':<10} {impact}{words.lower()} {length(now - time)} ago"
