"""Tells a slow RPC from a slow request. Under load every RPC is somewhat slow, and none of them is the cause."""

from delagd.detection.bitsets import Bits
from delagd.detection.default.checks import LATENCY, Checks

_FAR_OUT = 3.0
_MAJOR_SHARE, _MINOR_SHARE, _TRACE_SHARE = 0.4, 0.2, 0.15
_NARROW = 0.6
_MANIFOLD = 2.5


def stands_out(checks: Checks, column: int, slow_rows: Bits, usual_rows: Bits) -> bool:
    """It slows twice as much as the rest of the request, and holds much of the delay or takes many times as long.

    The second case is a cause that slows several RPCs, each of which holds a small part of the delay.
    """
    if column in checks.problem.flags:
        return True
    if not slow_rows or not usual_rows:
        return False
    usual, slow = _middles(checks, column, usual_rows, slow_rows)
    usual_latency, slow_latency = _middles(checks, LATENCY, usual_rows, slow_rows)
    added, delay = slow - usual, slow_latency - usual_latency
    least_share = _MINOR_SHARE if slow >= _MANIFOLD * usual else _MAJOR_SHARE
    if not added > max(0.0, least_share * delay):
        return False
    return added >= 0.9 * delay or added * (usual_latency - usual) >= 2 * (delay - added) * usual


def holds_time(checks: Checks, column: int, slow_rows: Bits, usual_rows: Bits) -> bool:
    """Some requests are far apart in a call of a millisecond. That says nothing of a delay of a second."""
    usual, slow = _middles(checks, column, usual_rows, slow_rows)
    usual_latency, slow_latency = _middles(checks, LATENCY, usual_rows, slow_rows)
    return slow - usual >= _TRACE_SHARE * (slow_latency - usual_latency)


def is_slower(checks: Checks, slow_rows: Bits, usual_rows: Bits) -> bool:
    """By more than usual requests differ among themselves: the range between their quartiles."""
    return _exceeds(checks, LATENCY, slow_rows, usual_rows, 1.0)


def is_far_out(checks: Checks, column: int, slow_rows: Bits, usual_rows: Bits) -> bool:
    """Further than the slowest few percent of an undisturbed RPC's calls are."""
    return _exceeds(checks, column, slow_rows, usual_rows, _FAR_OUT)


def is_set_delay(checks: Checks, column: int, slow_rows: Bits, usual_rows: Bits) -> bool:
    """The RPC and the latency move by about the same amount in every request, rather than spreading out."""
    usual, slow = checks.summary(column, usual_rows), checks.summary(column, slow_rows)
    usual_latency, slow_latency = checks.summary(LATENCY, usual_rows), checks.summary(LATENCY, slow_rows)
    widening, delay = slow_latency.spread - usual_latency.spread, slow_latency.middle - usual_latency.middle
    return slow.spread <= _NARROW * (slow.middle - usual.middle) and widening <= _NARROW * delay


def violates_at_far_end(checks: Checks, slow_rows: Bits, usual_rows: Bits) -> bool:
    """Their latency is far more spread out than usual, and those that violate are far slower than the rest."""
    usual, slow = checks.summary(LATENCY, usual_rows), checks.summary(LATENCY, slow_rows)
    beyond = checks.summary(LATENCY, slow_rows & checks.violating).middle - slow.middle
    return slow.spread > _FAR_OUT * usual.spread and beyond > _NARROW * (slow.middle - usual.middle)


def _exceeds(checks: Checks, column: int, slow_rows: Bits, usual_rows: Bits, spreads: float) -> bool:
    usual, slow = checks.summary(column, usual_rows), checks.summary(column, slow_rows)
    return slow.middle > usual.middle and slow.middle - usual.middle >= spreads * usual.spread


def _middles(checks: Checks, column: int, usual_rows: Bits, slow_rows: Bits) -> tuple[float, float]:
    return checks.summary(column, usual_rows).middle, checks.summary(column, slow_rows).middle
