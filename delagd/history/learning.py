"""Chooses a window's baseline from its references, and decides what the window adds to the class's blocks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import inf

from delagd import causes
from delagd.causes import Account, Baseline, Profile
from delagd.history.blocks import DAY, FOUNDING_ROWS, STRIDE, Block, References
from delagd.model.results import Outcome, Result

_BEYOND_A_RHYTHM = 1.5
"""Part of a baseline may be from one time of day. A site must be so many times slower for that not to explain it."""
_BEYOND_DRIFT = 1.25
"""The same against a whole day that is a week old."""


@dataclass(frozen=True)
class Lesson:
    """What to do to a class's stored blocks, which are known by their start."""

    written: dict[int, tuple[Block, bytes | None]] = field(default_factory=dict)
    """Each with its packed profile, unless that stays."""
    dropped: set[int] = field(default_factory=set)
    became_usual: frozenset[str] = frozenset()
    """The services whose change has now lasted long enough."""


def judged(block: Block, by: Account | Result) -> Block:
    """With the outcome of a comparison."""
    if isinstance(by, Account):
        outcome, losses = by.outcome, [(each.service or "", each.share * each.added_ms) for each in by.signs]
    else:
        # A class's first window has nothing to be compared with, and begins its baseline.
        outcome = by.comparison or "same"
        losses = [(each.service, each.share * (each.now_ms - each.baseline_ms)) for each in by.changes]
    if outcome != "worse":
        return block._replace(outcome=outcome)
    services = frozenset(service for service, _ in losses) or frozenset([""])
    return block._replace(outcome=outcome, services=services, added_ms=sum(ms for _, ms in losses))


class Learner:
    """For one window of one class."""

    def __init__(self, references: References, packed: Mapping[int, bytes], slo_ms: float) -> None:
        self._slo_ms = slo_ms or inf  # 0 until it is learned
        self._references, self._packed = references, packed
        self._profiles: dict[int, Profile] = {}
        adopted, unneeded = references.adopted, {each.start for each in references.unneeded}
        self.lesson = Lesson({each.start: (each, None) for each in adopted}, unneeded, references.became_usual)
        self._crept = bool(references.oldest) and (references.has_crept or self._creeps())
        self._usual = references.oldest if self._crept else self._since_recovery()
        self.usual = self._baseline(self._usual)

    @property
    def lately_at_fault(self) -> frozenset[str]:
        worse = self._growing("worse")
        return worse.services if worse else frozenset()

    @property
    def usual_rate(self) -> float | None:
        newest = self._profile(self._usual[-1]) if self._usual else None
        return newest.requests / newest.seconds if newest and newest.seconds else None

    def compare(self, profile: Profile, baseline: Baseline) -> Account:
        return causes.compare(profile, baseline, self._slo_ms)

    def in_a_rush_hour(self, profile: Profile) -> tuple[Baseline, Account] | None:
        """The baseline of this time on earlier days, and how the window compares with usual ones."""
        habitual = self._baseline(self._references.habitual)
        if habitual is None or self.usual is None:
            return None
        account = self.compare(profile, self.usual)
        return None if account.outcome == "same" else (habitual, account)

    def learn(self, window: Block, profile: Profile, incidents: frozenset[str]) -> None:
        """`window` is the window as a block of its own, and `incidents` the services of those that strike the class."""
        if self._references.is_merged or (incidents and window.outcome == "same"):
            return
        undecided = self._growing("undecided")
        if window.outcome == "undecided" and not incidents:
            window, profile = self._merged(undecided, window, profile)
            if undecided is None or window.rows.bit_length() > undecided.rows.bit_length():
                window = self._decided(window, profile, is_merged=undecided is not None)
        elif window.outcome != "same":
            window = window._replace(outcome="worse", services=window.services | incidents)
            # The undecided windows before it may hold the trouble's beginning.
            self.lesson.dropped.update([undecided.start] if undecided else [])
        if window.outcome != "undecided":
            window, profile = self._merged(self._growing(window.outcome), window, profile)
        elif window.rows >= FOUNDING_ROWS and window.end - window.start >= STRIDE:
            return  # More of the same would not decide it.
        window = window._replace(crept=self._crept and window.outcome != "same")
        self.lesson.written[window.start] = window, causes.pack(profile)

    def doubt_later(self) -> None:
        """For a window that was read after later ones, which may have been taken for usual for lack of it."""
        if self.usual is None or sum(each.rows for each in self._usual) < FOUNDING_ROWS:
            return
        for each in self._references.later:
            self._drop_if_slower(each, self.usual)

    def _decided(self, block: Block, profile: Profile, *, is_merged: bool) -> Block:
        """Undecided windows are judged together. A baseline that is too small to decide anything grows regardless."""
        if self.usual is not None and is_merged:
            block = judged(block, self.compare(profile, self.usual))
        rows = sum(each.rows for each in self._usual)
        is_founding = block.outcome == "undecided" and rows < FOUNDING_ROWS and 2 * block.rows > rows
        return block._replace(outcome="same") if is_founding else block

    def _merged(self, earlier: Block | None, later: Block, profile: Profile) -> tuple[Block, Profile]:
        if earlier is None:
            return later, profile
        self.lesson.dropped.update((earlier.start, later.start))
        block = later._replace(
            start=earlier.start,
            rows=earlier.rows + later.rows,
            services=earlier.services | later.services,
            added_ms=max(earlier.added_ms, later.added_ms),
            founds=earlier.founds,
        )
        return block, causes.merge([self._profile(earlier), profile])

    def _creeps(self) -> bool:
        oldest, newest = self._references.oldest, self._references.recent[-1]
        factor = _BEYOND_DRIFT if oldest[-1].end - oldest[0].start >= DAY - STRIDE else _BEYOND_A_RHYTHM
        return bool(self._slower(newest, Baseline(list(map(self._profile, oldest))), factor))

    def _since_recovery(self) -> Sequence[Block]:
        """History may have begun during an incident. Its blocks go once it has been over for as long as it was seen."""
        recent = self._references.recent
        while self._references.may_have_recovered and len(recent) > 2:
            later = recent[len(recent) // 2 :]
            is_long_over = later[-1].end - later[0].start >= recent[0].end - recent[0].start
            if not (is_long_over and self._drop_if_slower(recent[0], Baseline(list(map(self._profile, later))))):
                break
            recent = recent[1:]
        return recent

    def _drop_if_slower(self, block: Block, baseline: Baseline) -> bool:
        if services := self._slower(block, baseline, _BEYOND_A_RHYTHM):
            self.lesson.written[block.start] = block._replace(outcome="worse", services=services), None
        return bool(services)

    def _slower(self, block: Block, baseline: Baseline, factor: float) -> frozenset[str]:
        return frozenset(
            each.service or ""
            for each in self.compare(self._profile(block), baseline).signs
            if each.kind == "failures" or each.usual_ms + each.added_ms >= factor * each.usual_ms
        )

    def _growing(self, outcome: Outcome) -> Block | None:
        return next((each for each in self._references.growing if each.outcome == outcome), None)

    def _baseline(self, blocks: Iterable[Block]) -> Baseline | None:
        profiles = list(map(self._profile, blocks))
        return Baseline(profiles) if profiles else None

    def _profile(self, block: Block) -> Profile:
        if block.start not in self._profiles:
            self._profiles[block.start] = causes.unpack(self._packed[block.start])
        return self._profiles[block.start]
