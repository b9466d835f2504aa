"""Former home of `delagd.runtime`'s names."""

from delagd.runtime.clock import Clock, utc_now
from delagd.runtime.status import ClassView, Failure, Status, Tally

__all__ = ["ClassView", "Clock", "Failure", "Status", "Tally", "utc_now"]
