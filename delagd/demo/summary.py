"""What the demo found, and where to look, in a few lines."""

import textwrap
from collections.abc import Iterator, Sequence
from datetime import datetime

from delagd.demo.story import ENDPOINTS, FIRST_MINUTE, REQUESTS_A_MINUTE
from delagd.model.incidents import Incident
from delagd.report import incident_phrases
from delagd.report.figures import counted, length

_WIDTH = 100


def summary(incidents: Sequence[Incident], now: datetime) -> str:
    requests = -FIRST_MINUTE * REQUESTS_A_MINUTE * len(ENDPOINTS)
    lines = [
        f"delagd analysed {requests:,} requests to a simulated shop, and found {counted(len(incidents), 'incident')}."
    ]
    for incident in incidents:
        lines += ["", *_incident(incident, now)]
    return "\n".join(lines)


def directions(url: str) -> str:
    return (
        f"Open {url} and click an incident, to see its course and where the time went.\n"
        f"  For Prometheus: {url}/metrics\n"
        f"  As JSON:        {url}/api/v1/incidents\n"
        "  On your traces: delagd run --url http://localhost:9200\n"
        "Press Ctrl-C to stop."
    )


def _incident(incident: Incident, now: datetime) -> Iterator[str]:
    title = incident_phrases.title(incident)
    if incident.end is None:
        yield f"OPEN  {title}, for {length(now - incident.start)} so far"
    else:
        yield f"OVER  {title}, for {incident_phrases.duration(incident.end - incident.start)}"
    for sentences in (incident.summary, incident_phrases.totals(incident)):
        yield textwrap.fill(sentences, _WIDTH, initial_indent=" " * 6, subsequent_indent=" " * 6)
