"""Takes one window from the source into history: what the job is told, and the transaction that stores its report."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from delagd.config.classes import RequestClass
from delagd.daemon.job import Job, Report
from delagd.daemon.status import Status
from delagd.errors import RunError
from delagd.history.baselines import judge_next
from delagd.history.past import is_stored, tracked_patterns
from delagd.history.profiles import has_profile, read_past, read_references, store_profile, thin_profiles
from delagd.history.recording import OutdatedError, prune, record
from delagd.history.reruns import Rerun, give_up_rerun
from delagd.history.rows import add_class, class_id
from delagd.history.views import Run
from delagd.model.window import Window
from delagd.sources.base import Source
from delagd.tracking.states import State

Perform = Callable[[Job], Report]
Stored = tuple[Run, Mapping[str, State]]
"""With the patterns whose state is news."""

_ATTEMPTS = 3
_STILL_THERE = 0.9
"""With a smaller share of its stored requests, the source has begun to drop a window's spans."""


@dataclass(frozen=True)
class Intake:
    """For one class. Every method raises DelagdError when the source or history fails."""

    status: Status
    source: Source | None
    request_class: RequestClass
    perform: Perform
    listing: str | None = None

    def analyze(self, window: Window, *, expire: bool = False) -> Stored | None:
        """None if the window is stored already."""
        for _ in range(_ATTEMPTS):
            with self.status.history.reading() as connection:
                if is_stored(connection, self.request_class, window):
                    return None
            job = self._job(window)
            try:
                return self._store(job, self.perform(job), expire=expire)
            except OutdatedError:
                continue
        raise RunError("another delagd kept changing the class's patterns during the run")

    def analyze_again(self, rerun: Rerun) -> bool:
        """False if the source no longer has the window, which then stays as it is."""
        job = self._job(rerun.window)
        report = self.perform(job)
        if report.findings.result.requests < _STILL_THERE * rerun.requests:
            with self.status.history.writing() as connection:
                give_up_rerun(connection, self.request_class, rerun.window)
            return False
        try:
            self._store(job, report, again=True)
        except OutdatedError:
            raise RunError("another delagd changed the class's patterns during the run") from None
        return True

    def survey(self, window: Window) -> None:
        """Stores only its profile."""
        report = self.perform(
            Job(self.status.settings, self.source, self.request_class, window, (), None, self.listing)
        )
        with self.status.history.writing() as connection:
            owner = add_class(connection, self.request_class)
            if not has_profile(connection, owner, window.end):
                store_profile(connection, owner, window, report.findings.profile, None)

    def _job(self, window: Window) -> Job:
        settings, history, request_class = self.status.settings, self.status.history, self.request_class
        while judge_next(history, request_class, window.end, settings.baseline.usual_after):
            pass
        with history.reading() as connection:
            stored = tracked_patterns(connection, request_class, window, settings.trends)
            past = read_past(connection, class_id(connection, request_class), window, settings.baseline.usual_after)
        return Job(settings, self.source, request_class, window, stored, past, self.listing)

    def _store(self, job: Job, report: Report, *, expire: bool = False, again: bool = False) -> Stored | None:
        settings, window, findings, now = job.settings, job.window, report.findings, self.status.clock()
        account = (report.spans, report.dropped, report.repaired, report.warnings, report.stage_seconds, report.cost)
        run = Run(window, now, findings.enough_traffic, findings.result, *account)
        known, usual_after = {each.id for each in job.stored}, settings.baseline.usual_after
        with self.status.history.writing() as connection:
            if not again and is_stored(connection, self.request_class, window):
                return None
            owner = add_class(connection, self.request_class)
            # A backfill may have put windows before it meanwhile: it is then judged once more.
            is_sure = job.past and job.past.references == read_references(connection, owner, window, usual_after)
            news = record(connection, self.request_class, run, findings.sightings, known, settings.trends)
            store_profile(connection, owner, window, findings.profile, findings.verdict if is_sure else None)
            thin_profiles(connection, owner, window.end, usual_after)
            if expire:
                prune(connection, min(window.end, now - settings.history.retention))
        return run, news
