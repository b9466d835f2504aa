"""Takes one window of given classes from the source into history, with any endpoints that are new in it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

from delagd.config.classes import RequestClass
from delagd.daemon.classes import Seen, admit
from delagd.daemon.isolation import JobPart, attempts
from delagd.daemon.jobs import ReadJob
from delagd.daemon.slos import learn
from delagd.daemon.status import Status
from delagd.daemon.telling import tell_left_out
from delagd.daemon.worker import Performer
from delagd.history.examining import Report
from delagd.history.incidents import open_incidents
from delagd.history.windows import News, store_window


@dataclass(frozen=True)
class WindowIntake:
    """Its methods raise DelagdError when the source or history fails."""

    status: Status
    performer: Performer
    patience: timedelta | None
    takes: Callable[[str], bool]
    """Which of the new classes it reads."""

    def read(self, job: ReadJob) -> Iterator[list[JobPart]]:
        """Yields what is to be stored together. As a rule that is all, but after a crash the rest may take long."""
        waiting, parts, has_crashed = [job], [], False
        while waiting:
            for part in attempts(waiting.pop(), self.performer, self.patience):
                parts.append(part)
                if part.overview is not None and part.overview.endpoints:
                    waiting += self._newcomers(job, part.overview.endpoints)
                if has_crashed := has_crashed or part.has_crashed:
                    yield parts
                    parts = []
        if parts:
            yield parts

    def store(self, parts: Sequence[JobPart], reports: Sequence[Report]) -> News:
        """`reports` are those of the parts that are worth it."""
        job, history = parts[0].job, self.status.history
        news = store_window(history, job.settings, job.window, reports, self.status.clock())
        latencies = {name: each for part in parts if part.overview for name, each in part.overview.latencies.items()}
        classes = (each.findings.request_class for each in reports)
        if seen := [(each, latencies[each.name]) for each in classes if each.name in latencies]:
            with history.writing() as connection:
                learn(connection, seen, is_baseline=job.is_baseline, is_calm=not open_incidents(connection))
        return news

    def _newcomers(self, job: ReadJob, endpoints: Sequence[Seen]) -> list[ReadJob]:
        with self.status.history.writing() as connection:
            left_out = admit(connection, job.settings, job.window, endpoints)
        before = self.status.left_out
        if before is None or not job.window.end < before.window.end <= self.status.clock():
            tell_left_out(before, left_out)
            self.status.left_out = left_out
        known: list[RequestClass] = [*job.classes, *job.beside]
        names = {each.name for each in known}
        new = [each for each in self.status.watched(job.window.end) if each.name not in names and self.takes(each.name)]
        return [replace(job, classes=new, beside=known, finds_endpoints=False)] if new else []
