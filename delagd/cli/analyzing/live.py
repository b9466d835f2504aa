"""Asks the configured source about a stretch of time, at once. It stores nothing, and takes no lock."""

from collections.abc import Iterator, Mapping, Sequence

import msgspec

from delagd.causes import Baseline
from delagd.cli.analyzing.answer import Answer
from delagd.cli.analyzing.question import Question
from delagd.config.classes import AutomaticClass, RequestClass
from delagd.config.settings import Settings
from delagd.daemon.classes import class_name
from delagd.errors import DelagdError, RunError
from delagd.history.baselines import stored_baseline
from delagd.model.table import Reading, RequestTable
from delagd.model.window import Window
from delagd.report.figures import listed, stretch
from delagd.report.input_summary import InputSummary
from delagd.sources.opening import source_of


def with_endpoints(settings: Settings, classes: list[RequestClass], window: Window) -> list[RequestClass]:
    """Where no history knows the automatic classes, as in a job, they are the endpoints of this time."""
    if not (auto := settings.automatic) or any(isinstance(each, AutomaticClass) for each in classes):
        return classes
    found = source_of(settings).read(window, [], endpoints=True, beside=classes).endpoints
    admitted = [each for each in found if each.kind not in auto.skip and auto.admits(each.name)][: auto.limit]
    return [*classes, *(AutomaticClass(name=class_name(each.name), root=each.root, slo=auto.slo) for each in admitted)]


def analyze_source(settings: Settings, classes: Sequence[RequestClass], window: Window, question: Question) -> Answer:
    """A class that cannot be read does not cost the others their answer. Raises RunError when none can."""
    source = source_of(settings)
    if not classes:
        raise RunError(f"the source has no request from {stretch(window.start, window.end)}")
    read = source.read(window, classes).readings
    unanswered = [f"No answer for {name}: {each}" for name, each in read.items() if isinstance(each, DelagdError)]
    readings = {name: each for name, each in read.items() if isinstance(each, Reading)}
    if not readings:
        raise RunError("\n".join(unanswered))
    classes, past = [each for each in classes if each.name in readings], _Past(settings, window)
    before = {} if question.canary else past.baselines(classes, readings)
    results = []
    for each in classes:
        reading = readings[each.name]
        gap = reading.gap or past.gaps.get(each.name)
        if result := question.answer(reading.table, each.slo, before.get(each.name), each.name, gap):
            results.append(result)
    if question.canary and not results:
        raise question.canary.unmet(each.table for each in readings.values())
    warnings = [
        f"{name}: {warning}" if len(read) > 1 else warning
        for name, reading in readings.items()
        for warning in reading.warnings
    ]
    summary = InputSummary.of(readings.values())
    summary = msgspec.structs.replace(summary, warnings=[*unanswered, *dict.fromkeys(past.warnings), *warnings])
    notes = question.canary.notes(len(classes) - len(results)) if question.canary else past.notes(len(results))
    notes = [f"The requests are those from {stretch(window.start, window.end)}.", *notes]
    return Answer(results, summary, notes, window, unanswered, of_classes=True)


class _Past:
    """A class's baseline is the stored one, or else the time just before."""

    def __init__(self, settings: Settings, window: Window) -> None:
        self._settings = settings
        self._window = window
        self._just_before = Window(window.start - (window.end - window.start), window.start)
        self._stored: dict[str, Baseline] = {}
        self.warnings: list[str] = []
        self.gaps: dict[str, str] = {}

    def baselines(
        self, classes: Sequence[RequestClass], readings: Mapping[str, Reading]
    ) -> dict[str, Baseline | list[RequestTable]]:
        for each in classes:
            try:
                if stored := stored_baseline(self._settings, each, self._window, readings[each.name].table):
                    self._stored[each.name] = stored
            except RunError as error:
                self.warnings.append(f"The stored baseline could not be read: {error}")
        others = [each for each in classes if each.name not in self._stored]
        return {**self._stored, **{name: [table] for name, table in self._read(others)}}

    def _read(self, classes: Sequence[RequestClass]) -> Iterator[tuple[str, RequestTable]]:
        try:
            readings = source_of(self._settings).read(self._just_before, classes).readings if classes else {}
        except RunError as error:
            readings = dict.fromkeys((each.name for each in classes), error)
        for name, reading in readings.items():
            if isinstance(reading, Reading):
                yield name, reading.table
            else:
                self.gaps[name] = f"The time just before could not be read for a baseline: {reading}"

    def notes(self, classes: int) -> list[str]:
        stored, notes = list(self._stored), []
        if stored:
            notes.append(f"The baseline{'' if len(stored) == classes else f' of {listed(stored)}'} is the stored one.")
        if len(stored) < classes:
            notes.append(
                f"{'The others have' if stored else 'There is'} no stored baseline, so it is the time just before: "
                f"{stretch(self._just_before.start, self._just_before.end)}. "
                "A slowdown that began earlier passes for usual; to see one, move --from back."
            )
        return notes
