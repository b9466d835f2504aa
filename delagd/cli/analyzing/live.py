"""Asks the configured source about a stretch of time, at once. It stores nothing, and takes no lock."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import msgspec

from delagd.analysis.analyze import analyze
from delagd.analysis.doubt import is_settled
from delagd.changes import Baseline, summarize
from delagd.cli.analyzing.answer import Answer
from delagd.config.classes import RequestClass
from delagd.config.settings import Settings
from delagd.daemon.executors import open_executor
from delagd.errors import RunError
from delagd.execution.base import Executor
from delagd.history.baselines import stored_baseline
from delagd.model.results import Result
from delagd.model.table import Reading, RequestTable
from delagd.model.window import Window
from delagd.report.figures import listed, stretch
from delagd.report.input_summary import Account
from delagd.sources.base import Source
from delagd.sources.opening import open_source


def analyze_source(settings: Settings, classes: Sequence[RequestClass], window: Window) -> Answer:
    """A class that cannot be read does not cost the others their answer. Raises RunError when none can."""
    results: list[Result] = []
    failures: dict[str, str] = {}
    readings = []
    with open_executor(settings.workers) as executor:
        inquiry = _Inquiry(settings, open_source(settings.source, settings.spans), executor, window)
        for request_class in classes:
            try:
                result, reading = inquiry.ask(request_class)
            except RunError as error:
                # The same fault twice is the source's, and each further class would wait for the same time-outs.
                if not results and (len(classes) == 1 or str(error) in failures.values()):
                    raise
                failures[request_class.name] = str(error)
            else:
                results.append(result)
                readings.append(reading)
    unanswered = [f"No answer for {name}: {problem}" for name, problem in failures.items()]
    if not results:
        raise RunError("\n".join(unanswered))
    warnings = [
        f"{result.name}: {warning}" if len(classes) > 1 else warning
        for result, reading in zip(results, readings, strict=True)
        for warning in reading.warnings
    ]
    account = msgspec.structs.replace(Account.of(readings), warnings=[*unanswered, *inquiry.warnings, *warnings])
    return Answer(results, account, inquiry.notes(results), window, unanswered)


@dataclass
class _Inquiry:
    settings: Settings
    source: Source
    executor: Executor
    window: Window
    warnings: list[str] = field(default_factory=list)
    with_stored_baseline: set[str] = field(default_factory=set)

    @property
    def just_before(self) -> Window:
        return Window(self.window.start - (self.window.end - self.window.start), self.window.start)

    def ask(self, request_class: RequestClass) -> tuple[Result, Reading]:
        slo_ms, detection, problem = request_class.slo.ms, self.settings.detection, None
        stored = self._stored(request_class)
        try:
            baseline = stored or self._read_before(request_class)
        except RunError as error:
            baseline, problem = None, f"The time just before could not be read for a baseline: {error}"
        enough = partial(is_settled, slo_ms=slo_ms, baseline=baseline)
        reading = self.source.read(request_class, self.window, self.executor, enough)
        if stored:
            self.with_stored_baseline.add(request_class.name)
            # With the table at hand, a daily rush hour or a creep is judged as the daemon would.
            baseline = self._stored(request_class, reading.table) or stored
        result = analyze(
            reading.table,
            slo_ms,
            name=request_class.name,
            method=detection.method,
            seed=detection.seed,
            baseline=baseline,
        )
        return msgspec.structs.replace(result, baseline_problem=problem) if problem else result, reading

    def _stored(self, request_class: RequestClass, table: RequestTable | None = None) -> Baseline | None:
        try:
            return stored_baseline(self.settings, request_class, self.window, table)
        except RunError as error:
            if (warning := f"The stored baseline could not be read: {error}") not in self.warnings:
                self.warnings.append(warning)
            return None

    def _read_before(self, request_class: RequestClass) -> Baseline:
        """The first sample is enough: a baseline need not hold rare requests."""
        reading = self.source.read(request_class, self.just_before, self.executor, lambda _: True)
        return Baseline((summarize(reading.table),))

    def notes(self, results: Sequence[Result]) -> list[str]:
        stored = [result.name for result in results if result.name in self.with_stored_baseline]
        notes = [f"The requests are those from {stretch(self.window.start, self.window.end)}."]
        if stored:
            notes.append(
                f"The baseline{'' if len(stored) == len(results) else f' of {listed(stored)}'} is the stored one."
            )
        if len(stored) < len(results):
            notes.append(
                f"{'The others have' if stored else 'There is'} no stored baseline, so it is the time just before: "
                f"{stretch(self.just_before.start, self.just_before.end)}. "
                "A slowdown that began earlier passes for usual; to see one, move --from back."
            )
        return notes
