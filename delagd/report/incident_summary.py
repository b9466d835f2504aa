"""What an incident is, in a sentence or two. History stores it, so it has no times and no totals."""

from delagd.model.incidents import Incident, Stretch, Surge

_NAMED_SURGES = 3


def summary(incident: Incident, worst: Stretch | None) -> str:
    fails = incident.kind == "failures"
    said = [each.summary for each in (worst.changes if worst else ()) if (each.kind == "failures") == fails]
    if incident.service is None:
        said.append("Requests got slower, and no one service is at fault.")
    else:
        said.append(f"Requests fail in {incident.service}." if fails else f"{incident.service} got slower.")
    return " ".join([said[0], *map(_surge, incident.surges[:_NAMED_SURGES])])


def _surge(surge: Surge) -> str:
    return (
        f"The traffic of {surge.request_class} rose from {surge.before:,.0f} to {surge.during:,.0f} requests a minute."
    )
