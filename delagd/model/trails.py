"""What one window shows of one service, request by request, so that evidence can add up over classes and windows."""

from dataclasses import dataclass
from typing import Literal

from delagd.model.table import Floats, Mask

Trouble = Literal["slowdown", "failures"]


@dataclass(frozen=True)
class Trail:
    """The requests of one class that went through one service. Each array has an entry for each that was read."""

    service: str | None
    """None for a slowdown that no one service is at fault for."""
    kind: Trouble
    named: bool
    """This window's comparison of this class is enough to lay a change to the service."""
    chance: float
    """The share of requests that would be struck if nothing had changed. Above 0, and on the high side."""
    start: Floats
    """In Unix seconds."""
    end: Floats
    weight: Floats
    """How many requests each stands for. Totals use it; evidence must not."""
    struck: Mask
    """It spent unusually long in the service, or a failure began there."""
    harmed: Mask
    """Of the struck, those that missed the SLO or failed, and otherwise would not have."""
    added_ms: Floats
    """For the struck, how much longer than usual the service took."""
    usual: float = 0.0
    """The best estimate of the share that would be struck anyway, for totals."""
