"""Links from example traces to a tracing UI."""

from urllib.parse import quote


def trace_link(template: str, trace_id: str) -> str:
    """The id comes from a span, so it may add no path, query or fragment of its own."""
    return template.replace("{trace_id}", quote(trace_id, safe="", errors="replace"))
