"""Tells a slow RPC from a slow request. Under load every RPC is somewhat slow, and none of them is the cause."""

from delagd.detection.bitsets import Bits
from delagd.detection.default.breaks import known_sorted
from delagd.detection.default.checks import Checks
from delagd.model.table import Floats

_SAMPLE = 512
_FAR_OUT = 3.0
_MAJOR_SHARE, _MINOR_SHARE, _TRACE_SHARE = 0.4, 0.2, 0.15
_MANIFOLD = 2.5


def stands_out(checks: Checks, column: int, slow_rows: Bits, usual_rows: Bits) -> bool:
    """It slows twice as much as the rest of the request, and holds much of the delay or takes many times as long.

    The second case is a cause that slows several RPCs, each of which holds a small part of the delay.
    """
    if column in checks.problem.flags:
        return True
    if not slow_rows or not usual_rows:
        return False
    usual, slow = _middles(checks, checks.values(column), usual_rows, slow_rows)
    usual_latency, slow_latency = _middles(checks, checks.problem.latency, usual_rows, slow_rows)
    added, delay = slow - usual, slow_latency - usual_latency
    least_share = _MINOR_SHARE if slow >= _MANIFOLD * usual else _MAJOR_SHARE
    if not added > max(0.0, least_share * delay):
        return False
    return added >= 0.9 * delay or added * (usual_latency - usual) >= 2 * (delay - added) * usual


def holds_time(checks: Checks, column: int, slow_rows: Bits, usual_rows: Bits) -> bool:
    """Some requests are far apart in a call of a millisecond. That says nothing of a delay of a second."""
    usual, slow = _middles(checks, checks.values(column), usual_rows, slow_rows)
    usual_latency, slow_latency = _middles(checks, checks.problem.latency, usual_rows, slow_rows)
    return slow - usual >= _TRACE_SHARE * (slow_latency - usual_latency)


def is_slower(checks: Checks, slow_rows: Bits, usual_rows: Bits) -> bool:
    """By more than usual requests differ among themselves: the range between their quartiles."""
    return _exceeds(checks, checks.problem.latency, slow_rows, usual_rows, 1.0)


def is_far_out(checks: Checks, column: int, slow_rows: Bits, usual_rows: Bits) -> bool:
    """Further than the slowest few percent of an undisturbed RPC's calls are."""
    return _exceeds(checks, checks.values(column), slow_rows, usual_rows, _FAR_OUT)


def is_set_delay(checks: Checks, column: int, slow_rows: Bits, usual_rows: Bits) -> bool:
    """The RPC and the latency move by about the same amount in every request, rather than spreading out."""
    values, latency = checks.values(column), checks.problem.latency
    usual, slow = _middles(checks, values, usual_rows, slow_rows)
    usual_latency, slow_latency = _middles(checks, latency, usual_rows, slow_rows)
    widening = _quartile_range(checks, latency, slow_rows) - _quartile_range(checks, latency, usual_rows)
    return _quartile_range(checks, values, slow_rows) <= 0.6 * (slow - usual) and widening <= 0.6 * (
        slow_latency - usual_latency
    )


def _exceeds(checks: Checks, values: Floats, slow_rows: Bits, usual_rows: Bits, quartile_ranges: float) -> bool:
    usual, slow = _middles(checks, values, usual_rows, slow_rows)
    return slow > usual and slow - usual >= quartile_ranges * _quartile_range(checks, values, usual_rows)


def _quartile_range(checks: Checks, values: Floats, rows: Bits) -> float:
    known = known_sorted(values[checks.indices(rows, _SAMPLE)])
    return float(known[len(known) * 3 // 4] - known[len(known) // 4]) if len(known) else 0.0


def _middles(checks: Checks, values: Floats, *sides: Bits) -> list[float]:
    return [_middle(values[checks.indices(rows, _SAMPLE)]) for rows in sides]


def _middle(values: Floats) -> float:
    """The mean of the central half: as robust as the median, and finer on whole milliseconds."""
    known = known_sorted(values)
    quarter = len(known) // 4
    return float(known[quarter : len(known) - quarter].mean()) if len(known) else 0.0
