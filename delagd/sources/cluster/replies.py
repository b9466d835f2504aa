"""Has moved to `delagd.sources.http.replies`."""

from delagd.sources.http.replies import describe_body

__all__ = ["describe_body"]
