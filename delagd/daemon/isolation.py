"""Sees a job through, so that a class which hangs or crashes it costs the other classes nothing but time."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import timedelta

from delagd.daemon.faults import CrashError, DeadlineError
from delagd.daemon.jobs import CountJob, Overview, ReadJob
from delagd.daemon.worker import Performer
from delagd.history.examining import Report

_SPARE_CRASHES = 3
"""Beyond those that it takes to corner one class. With more, the fault is no class's."""


@dataclass
class JobPart:
    """What one attempt came to."""

    job: ReadJob
    overview: Overview | None = None
    reports: list[Report] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)
    too_slow: list[str] = field(default_factory=list)
    """These outlasted the patience, but not their deadline."""
    has_crashed: bool = False


def attempts(job: ReadJob, performer: Performer, patience: timedelta | None = None) -> Iterator[JobPart]:
    """Together the parts account for every class. Raises RunError for a failure that is not one class's.

    After the read, a crash is laid to the class that was next. During it, the classes are tried in halves.
    """
    patience = patience if patience and patience < job.settings.schedule.timeout else None
    waiting, crashes_left = [job], len(job.classes).bit_length() + _SPARE_CRASHES
    while waiting:
        part = JobPart(waiting.pop())
        try:
            _attempt(part, performer, patience)
        except CrashError as error:
            part.has_crashed = True
            if part.overview is not None or len(part.job.classes) == 1:
                waiting += _blame_next(part, error, is_patient=patience is None)
            elif (crashes_left := crashes_left - 1) and part.job.classes:
                # If not even a count comes back, the source is to blame.
                list(performer.perform(CountJob(job.settings, job.source, [job.window]), job.settings))
                waiting += _halves(part.job)
            else:
                raise
        yield part


def _attempt(part: JobPart, performer: Performer, patience: timedelta | None) -> None:
    names = deque(each.name for each in part.job.classes)
    for step in performer.perform(part.job, part.job.settings, patience):
        if isinstance(step, Overview):
            part.overview = step
        elif isinstance(step, str):
            part.failures[names.popleft()] = step
        else:
            names.popleft()
            part.reports.append(step)


def _halves(job: ReadJob) -> list[ReadJob]:
    """No class stands beside them, since it may be the bad one."""
    middle = len(job.classes) // 2
    halves = job.classes[middle:], job.classes[:middle]
    return [replace(job, classes=half, beside=(), finds_endpoints=False) for half in halves]


def _blame_next(part: JobPart, error: CrashError, *, is_patient: bool) -> list[ReadJob]:
    """Returns a job for the classes after it."""
    job, done = part.job, len(part.reports) + len(part.failures)
    for blamed in job.classes[done : done + 1]:
        if isinstance(error, DeadlineError) and part.overview is not None and not is_patient:
            part.too_slow.append(blamed.name)
        else:
            part.failures[blamed.name] = str(error)
    rest, beside = job.classes[done + 1 :], [*job.beside, *job.classes[: done + 1]]
    return [replace(job, classes=rest, beside=beside, finds_endpoints=False)] if rest else []
