"""Describes a system of services, and what can go wrong in it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

PODS = 6
VERSIONS = ("2.2", "2.3")


@dataclass(frozen=True)
class Call:
    """An RPC and the calls that it makes. A call into another service has a client span as well as its own."""

    service: str
    operation: str
    work_ms: float
    """Median of its own work, which is log-normal."""
    steps: tuple["Call | tuple[Call, ...]", ...] = ()
    """Made one after another; the calls in a tuple run in parallel."""
    spread: float = 0.2
    """Standard deviation of the logarithm of its work."""
    repeat: int = 1
    probability: float = 1.0
    awaited: bool = True
    """False for fire-and-forget."""
    network_ms: float = 0.6

    @property
    def rpc(self) -> str:
        return f"{self.service}:{self.operation}"


@dataclass(frozen=True)
class Fault:
    """A slowdown of some requests."""

    effects: Mapping[str, float]
    """By RPC: the milliseconds added to each call or, for the kind `calls`, the number of extra calls."""
    share: float
    """Of all requests; with `pod` or `version`, of the requests served there."""
    kind: Literal["callee", "network", "calls"] = "callee"
    spread: float = 0.05
    """Standard deviation of the logarithm of the effect; 1 is a heavy tail."""
    pod: int | None = None
    """Confines it to one pod, from 0, of the first affected service."""
    version: str | None = None
    """Confines it to one of `VERSIONS` of the first affected service."""
    independent: bool = False
    """Strikes whatever the other faults do. Otherwise, and unless confined, it takes requests that no other has."""
    harmless: bool = False
    """Is not labelled as a cause."""


def pod_name(service: str, pod: int) -> str:
    return f"{service}-{pod}"


def version_of(pod: int) -> str:
    """The last two pods of every service run the newer version."""
    return VERSIONS[pod >= PODS - 2]
