"""How well a set of rows accounts for the violations."""

from typing import NamedTuple

from delagd.model.table import Mask, RequestTable


class Scores(NamedTuple):
    precision: float
    recall: float
    f1: float
    impact: float
    requests: int
    violations: int


def share(part: float, whole: float) -> float:
    """0 when there is nothing to share."""
    return part / whole if whole else 0.0


def score(table: RequestTable, slo_ms: float, rows: Mask) -> Scores:
    """Counts are weighted, so those of a sample estimate the whole traffic."""
    violating = table.latency > slo_ms
    hits, matched, violations = table.count(rows & violating), table.count(rows), table.count(violating)
    return Scores(
        precision=share(hits, matched),
        recall=share(hits, violations),
        f1=share(2 * hits, matched + violations),
        impact=share(hits, table.count()),
        requests=round(matched),
        violations=round(hits),
    )
