"""Moved to `delagd.daemon.status`."""

from delagd.daemon.status import ClassView, Failure, Status, Tally

__all__ = ["ClassView", "Failure", "Status", "Tally"]
