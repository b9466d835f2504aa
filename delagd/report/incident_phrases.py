"""The words for an incident that its alert, the page and the demo share."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from itertools import dropwhile

from delagd.model.incidents import Incident, Stage
from delagd.report.figures import counted, listed

_NAMED_CLASSES = 3


def title(incident: Incident) -> str:
    is_open = incident.end is None
    if incident.service is None:
        trouble = "failing" if incident.kind == "failures" else "slow"
        return f"Requests {'are' if is_open else 'were'} {trouble}, with no one service at fault"
    return f"{incident.service} {'is' if is_open else 'was'} {'failing' if incident.kind == 'failures' else 'slow'}"


def instant(time: datetime) -> str:
    """To the second, to look up in a log."""
    utc = time.astimezone(UTC)
    return f"{utc.day} {utc:%b %H:%M:%S} UTC"


def duration(span: timedelta) -> str:
    """In its two largest units."""
    minutes, seconds = divmod(span.seconds, 60)
    parts = [(span.days, "d"), (minutes // 60, "h"), (minutes % 60, "min"), (seconds, "s")]
    largest = list(dropwhile(lambda part: not part[0], parts))[:2]
    return " ".join(f"{number} {unit}" for number, unit in largest if number) or "0 s"


def harm(incident: Incident | Stage) -> str:
    """What its violations did."""
    return "missed the SLO or failed" if incident.kind == "failures" else "missed the SLO"


def classes(names: Sequence[str]) -> str:
    if len(names) <= _NAMED_CLASSES:
        return listed(names)
    named = _NAMED_CLASSES - 1
    return listed([*names[:named], counted(len(names) - named, "more class", "more classes")])


def totals(incident: Incident) -> str:
    """When, how many and where."""
    start = instant(incident.start)
    when = f"Since {start} it has" if incident.end is None else f"From {start} to {instant(incident.end)} it"
    return (
        f"{when} struck {counted(incident.requests, 'request')}, and {incident.violations:,} {harm(incident)} "
        f"because of it, in {classes(incident.classes)}."
    )
