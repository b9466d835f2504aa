"""What changed against the baseline, gathered by service: the answer that every report opens with."""

from collections.abc import Sequence
from typing import NamedTuple

from delagd.model.results import Change, Pattern, Result, suspects
from delagd.report.figures import counted, listed, milliseconds, rounded
from delagd.report.phrases import confining_tags

_NAMED_SERVICES = 3
_NAMED_PROBLEMS = 3


class Harm(NamedTuple):
    """What a suspect does to one class."""

    name: str
    misses_slo: bool
    words: str


class SuspectSummary(NamedTuple):
    service: str
    releases: tuple[str, ...]
    changes: tuple[Change, ...]
    """One for each site, from the class in which it is strongest; the strongest first."""
    harms: tuple[Harm, ...]
    causes: tuple[Pattern, ...]
    """Its changed causes, the largest first."""

    @property
    def title(self) -> str:
        parts = [self.service, *([f"in its new release {listed(self.releases)}"] if self.releases else [])]
        tags = [confining_tags(cause) for cause in self.causes]
        if shared := [tag for tag in (tags[0] if tags else ()) if all(tag in each for each in tags)]:
            parts.append(f"where {' and '.join(shared)}")
        return ", ".join(parts)

    @property
    def misses_slo(self) -> bool:
        return any(harm.misses_slo for harm in self.harms)


def summaries(results: Sequence[Result]) -> list[SuspectSummary]:
    """Each service once, the most likely first."""
    by_name = {result.name: result for result in results}
    changes = sorted((change for result in results for change in result.changes), key=lambda each: -each.strength)
    changed = sorted(
        (each for result in results for each in result.patterns if each.changed), key=lambda each: -each.violations
    )
    found = []
    for suspect in suspects(results):
        own = [change for change in changes if change.service == suspect.service]
        by_site: dict[tuple[str | None, ...], Change] = {}
        for change in own:
            by_site.setdefault((change.rpc, change.callee, change.target, change.location), change)
        releases = tuple(dict.fromkeys(change.release for change in own if change.release))
        harms = tuple(_harm(suspect.service, by_name[name]) for name in suspect.classes)
        causes = tuple(each for each in changed if each.service == suspect.service)
        found.append(SuspectSummary(suspect.service, releases, tuple(by_site.values()), harms, causes))
    return found


def _harm(service: str, result: Result) -> Harm:
    # Changes that make one cause each count the same violations, so it is the causes that add up.
    explained = [each.explanation for each in result.patterns if each.changed and each.service == service]
    shares = [each.violations for each in result.changes if each.service == service]
    by_causes = sum(each.avoidable_violations for each in explained if each)
    undone = min(by_causes or max(shares), sum(shares), result.violations)
    violations = counted(result.violations, "violation")
    if undone:
        some = f"all {violations}" if undone == result.violations > 1 else f"{undone:,} of {violations}"
        return Harm(result.name, True, f"{some} would go if it were fixed")
    # Requests that two changes each put over the SLO are mended by undoing neither alone.
    if result.violations == result.requests or any(
        each.changed and each.service == service and each.violations for each in result.patterns
    ):
        return Harm(result.name, True, f"it has a part in {violations}, but fixing it alone would end none")
    return Harm(result.name, False, "slower, but no request misses the SLO because of it yet")


def headline(found: Sequence[SuspectSummary]) -> str:
    """For at least one suspect."""
    names = [suspect.service for suspect in found]
    if len(names) > _NAMED_SERVICES:
        names[_NAMED_SERVICES - 1 :] = [f"{len(names) - _NAMED_SERVICES + 1} more services"]
    yet = "" if any(suspect.misses_slo for suspect in found) else ", but not yet enough to miss the SLO"
    return f"{listed(names)} got slower{yet}"


def comparison(results: Sequence[Result]) -> list[str]:
    """How the comparison with the baseline went, where no suspect says so. Nothing if there was to be none.

    "Nothing changed" is said only of what was compared.
    """
    compared = [result for result in results if result.baseline_requests]
    troubled = [result for result in results if result.baseline_problem]
    lines = []
    if compared and not any(result.changes for result in results):
        baseline = f"the baseline of {counted(sum(each.baseline_requests for each in compared), 'request')}"
        where = "" if len(compared) == len(results) else f" in {len(compared)} of {len(results)}"
        lines.append(f"Nothing changed{where} against {baseline}.")
    return lines + baseline_problems(troubled, named=len(results) > 1)


def baseline_problems(results: Sequence[Result], *, named: bool) -> list[str]:
    """The busiest classes' in full, and one line for the rest."""
    troubled = sorted((each for each in results if each.baseline_problem), key=lambda each: -each.requests)
    lines = [f"{problem_title(each)}{f' ({each.name})' if named else ''}: {each.baseline_problem}" for each in troubled]
    if len(lines) > _NAMED_PROBLEMS + 1:
        lines[_NAMED_PROBLEMS:] = [f"Likewise for {len(lines) - _NAMED_PROBLEMS:,} more; the JSON has each reason."]
    return lines


def problem_title(result: Result) -> str:
    return "Compared only in part" if result.baseline_requests else "Not compared"


def before_and_now(change: Change) -> list[tuple[str, float, str]]:
    """The two bars of a change: each one's label, its length as a share of the longer, and its figure."""
    longest = max(change.baseline_ms, change.now_ms) or 1
    before, now = milliseconds(change.baseline_ms), milliseconds(change.now_ms)
    if change.kind == "calls":
        before, now = f"{before} in {_calls(change.baseline_calls)}", f"{now} in {_calls(change.now_calls)}"
    elif change.kind == "level" and change.share == 1:
        now = f"{now}, in every request"
    elif change.kind == "new_call" and not change.baseline_ms:
        before = "seldom or never called"
    return [("Before", change.baseline_ms / longest, before), ("Now", change.now_ms / longest, now)]


def _calls(mean: float) -> str:
    number = rounded(mean)
    return f"{number} {'call' if number == '1' else 'calls'}"
