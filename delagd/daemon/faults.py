"""The ways in which a job can end early."""

import logging

from delagd.errors import RunError

log = logging.getLogger(__name__)


class CancelledError(Exception):
    """The daemon is stopping. This is no failure of the run."""


class CrashError(RunError):
    """The job hung, died or met a fault in delagd. Without one of its classes it might have succeeded."""


class DeadlineError(CrashError):
    """A step took longer than it was given."""


def describe_fault(error: Exception, request_class: str | None = None) -> str:
    """Logs it, and returns only its kind: the text of an unforeseen error is not known to be fit for the page."""
    if isinstance(error, MemoryError):
        return "the run ran out of memory; lower sample.per_window, or raise schedule.memory_limit_mib"
    fields = {"request_class": request_class} if request_class else {}
    log.error("a run met a fault in delagd", exc_info=error, extra=fields)
    return f"internal error ({type(error).__name__}); the log has the details"
