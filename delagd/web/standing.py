"""The former name of `class_health`."""

from delagd.web.class_health import (
    Standing,
    at_work,
    causes_of,
    headline,
    much_unexplained,
    since,
    standing,
    worst_first,
)

__all__ = ["Standing", "at_work", "causes_of", "headline", "much_unexplained", "since", "standing", "worst_first"]
