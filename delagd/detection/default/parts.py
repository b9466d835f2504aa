"""The parts of the method, which a benchmark turns off one by one to show what each is worth."""

from collections.abc import Callable
from dataclasses import dataclass

from delagd.detection.default.checks import Rule
from delagd.detection.default.covering import Goal

Search = Callable[[Goal], list[Rule]]


@dataclass(frozen=True, kw_only=True)
class Parts:
    breaks: bool = True
    later_passes: bool = True
    tail_cuts: bool = True
    greedy_seeds: bool = True
    polishing: bool = True
    evolution: bool = True
    early_stopping: bool = True
    prices: bool = True
    splitting: bool = True
    rewording: bool = True
    near_misses: bool = True
