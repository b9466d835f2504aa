"""How much a set of rows says about the violations, and how much is enough."""

from collections.abc import Sequence
from math import log

import numpy as np
from numpy.typing import NDArray

from delagd.detection.default.checks import Tally
from delagd.model.table import Mask

FALSE_ALARM_RATE = 0.002
"""The chance allowed that a search finds a pattern in unrelated data."""
LEAST_SHARE = 0.02
"""Of all violations: a pattern must account for this much, beyond what its requests would have had anyway."""
LEAST_ROWS = 4
_LEAST_ODDS_RATIO = 4.0
_LEAST_ADDED_RISK = 0.1


def evidence(part: Tally, whole: Tally) -> float:
    """The log-likelihood ratio, in nats, of `part` violating more often than the rest of `whole`; else 0."""
    hits, rows = part
    all_hits, all_rows = whole
    if hits * all_rows <= all_hits * rows:
        return 0.0
    return entropy(all_hits, all_rows) - entropy(hits, rows) - entropy(all_hits - hits, all_rows - rows)


def entropy(hits: int, rows: int) -> float:
    """In nats, for all the rows together."""
    if not 0 < hits < rows:
        return 0.0
    return -hits * log(hits / rows) - (rows - hits) * log(1 - hits / rows)


def needed_evidence(limits: int, choices: int) -> float:
    """By chance a pattern reaches `e` nats about once in `exp(e)` tries, and the search tries `choices**limits`."""
    return limits * log(2 * max(choices, 1)) - log(FALSE_ALARM_RATE)


def fewest_hits(violations: int) -> float:
    return max(LEAST_ROWS, LEAST_SHARE * violations)


def matters(part: Tally, rest: Tally, violations: int, healthy_weight: float) -> bool:
    """In a large table even a trifle is significant, so a pattern's effect must also be large."""
    risk, usual = (precision(tally, healthy_weight) for tally in (part, rest))
    return (
        risk - usual >= _LEAST_ADDED_RISK * (1 - usual)
        and risk * (1 - usual) >= _LEAST_ODDS_RATIO * usual * (1 - risk)
        and part.hits * (risk - usual) >= fewest_hits(violations) * risk * (1 - usual) > 0
    )


def precision(tally: Tally, healthy_weight: float) -> float:
    return tally.hits / (tally.hits + (tally.rows - tally.hits) * healthy_weight) if tally.hits else 0.0


def related_sets(sets: Sequence[NDArray[np.integer]], violating: Mask) -> list[int]:
    """The places of the sets of row numbers that violate more often than chance allows, strongest first."""
    whole = Tally(int(violating.sum()), len(violating))
    least, fewest = needed_evidence(1, len(sets)), fewest_hits(whole.hits)
    strengths = {
        place: evidence(Tally(int(np.count_nonzero(violating[rows])), len(rows)), whole)
        for place, rows in enumerate(sets)
        if len(rows) >= fewest
    }
    return sorted((place for place in strengths if strengths[place] >= least), key=lambda place: -strengths[place])
