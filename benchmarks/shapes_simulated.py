"""Traffic whose traces are shaped as frameworks, proxies and browsers shape them, each with one known cause.

A seed draws the system as well as its requests: how long its calls take, what surrounds them, and where the fault is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.recorder import Recorder, Span

ENDPOINT = "api:GET /orders"
_CACHE = "api:GET cache"
_QUERY = "api:SELECT orders"


@dataclass(frozen=True)
class Sample:
    documents: list[dict[str, Any]]
    """As Jaeger stores them."""
    culprit: str
    """The RPC whose own time holds the delay."""
    slo_ms: float
    anywhere: bool
    """The requests are the spans of `ENDPOINT`, which are not the roots."""


class _System:
    """What stays the same in all requests of a sample, and the state of the request that is being made."""

    def __init__(self, seed: int) -> None:
        self.random = random = np.random.default_rng(seed)
        self.recorder = Recorder()
        self.share, self.delay_ms = random.uniform(0.05, 0.4), random.uniform(300, 900)
        self.spread, self.delay_spread = random.uniform(0.05, 0.3), random.choice([0.02, 0.1, 0.4])
        self.skew_ms = random.choice([0, random.uniform(-20, 20)])
        self.variant, self.calls_after = int(random.integers(6)), random.random() < 0.5
        self.place = random.choice(["behind", "own", "beside"], p=[0.6, 0.2, 0.2])
        """Of the fault: in the work that the shape obscures, in the endpoint's own code, or in a plain call."""
        self.work_ms, self.own_ms = random.uniform(10, 60), random.choice([1, 5, 20])
        self.slow = False
        self.culprit = ""

    def takes(self, median_ms: float) -> float:
        return float(median_ms * self.random.lognormal(0, self.spread))

    def delay(self) -> float:
        return float(self.delay_ms * self.random.lognormal(0, self.delay_spread)) if self.slow else 0.0

    def fault(self, place: str, rpc: str) -> float:
        if place != self.place:
            return 0.0
        self.culprit = rpc
        return self.delay()

    def call(self, parent: Span, rpc: str, start: float, median_ms: float, place: str = "") -> float:
        """Records a call that is traced no further, and gives its end."""
        length = self.takes(median_ms) + self.fault(place, f"{rpc} [client]")
        return self.recorder.open(parent, rpc, start, "client").close(start + length)

    def serve(self, parent: Span, rpc: str, start: float, kind: str = "server") -> float:
        """Records another service's work, by its own clock, and gives its end by the true one."""
        span = self.recorder.open(parent, rpc, start + self.skew_ms, kind)
        end = self.call(span, f"{rpc.partition(':')[0]}:SELECT", span.start + 0.5, self.work_ms, "behind")
        return float(span.close(end + self.takes(0.5)) - self.skew_ms)

    def endpoint(self, parent: Span | None, start: float, middle: "Callable[[_System, Span, float], float]") -> float:
        root = self.recorder.open(parent, ENDPOINT, start, "server")
        now = middle(self, root, self.call(root, _CACHE, start + self.takes(1), 8, "beside") + self.takes(0.5))
        now += self.takes(self.own_ms) + self.fault("own", ENDPOINT)
        if self.calls_after:
            now = self.call(root, "api:SET cache", now, 5) + self.takes(0.5)
        return root.close(now)


def _query(system: _System, parent: Span, now: float) -> float:
    return system.call(parent, _QUERY, now, system.work_ms, "behind")


def _middleware(system: _System, root: Span, now: float) -> float:
    """The handler, or its calls, name as their parent a hook that has ended."""
    hook = root
    for name in ("cors", "auth")[: 1 + system.variant % 2]:
        hook = system.recorder.open(hook, f"api:middleware - {name}", now)
        now = hook.close(now + system.takes(0.3)) + 0.1
    if system.variant < 2:
        handler = system.recorder.open(hook, "api:handler", now)
        return handler.close(_query(system, handler, now + system.takes(1)) + system.takes(1))
    other = system.call(hook, "api:SELECT stock", now, 70)
    return max(other, _query(system, hook, now + 0.1 if system.variant < 4 else other + system.takes(0.5)))


def _time_out(system: _System, root: Span, now: float) -> float:
    """The caller gives up, and the callee, or the client's span too, goes on."""
    system.place, limit = "behind", 0.6 * system.delay_ms
    client = system.recorder.open(root, "api:POST", now, "client")
    answered = system.serve(client, "pricing:POST /price", now + 1) + 1
    end = min(answered, now + limit + system.takes(0.5))
    client.close(end if system.variant % 3 == 0 else answered)
    client.failed = end < answered and system.variant == 0
    root.failed = end < answered and system.variant == 1
    return end


def _stream(system: _System, root: Span, now: float) -> float:
    """The client's span ends at the headers, and its caller reads on."""
    caller = system.recorder.open(root, "api:fetch", now) if system.variant % 2 else root
    client = system.recorder.open(caller, "api:GET", now + 0.1, "client")
    headers = client.close(now + system.takes(5))
    if caller is not root:
        caller.close(headers + 0.1)
    return max(headers, system.serve(client, "files:GET /blob", now + 1) + system.takes(1))


def _reply(system: _System, root: Span, now: float) -> float:
    """The caller sends a message, and waits for the answer."""
    send = system.recorder.open(root, "api:pay send", now, "producer")
    now = system.serve(send, "worker:pay process", send.close(now + 1) + system.takes(2), "consumer") + system.takes(2)
    if system.variant % 2:
        return system.recorder.open(root, "api:reply receive", now, "consumer").close(now + 0.5)
    return now


def _detached(system: _System, root: Span, now: float) -> float:
    """Work that nobody waits for is slow in the very requests that are slow."""
    parent = root
    if system.variant % 3 == 0:
        parent = system.recorder.open(root, "api:audit send", now, "producer")
        now = parent.close(now + 0.5)
    elif system.variant % 3 == 1:
        parent = system.recorder.open(root, "api:schedule", now)
        now = parent.close(now + 0.2)
    job = system.recorder.open(
        parent, *(("audit:record", now + 1, "consumer") if system.variant % 3 == 0 else ("api:mail", now))
    )
    usual = system.takes(system.work_ms * (1.5 if system.variant >= 2 else 0.5))
    job.close(job.start + usual + system.delay() * (0.8 if system.variant < 4 else 3))
    return _query(system, root, now + 0.2)


def _small_calls(system: _System, root: Span, now: float) -> float:
    """Calls of a third of a millisecond, one after another, in a store that keeps starts to the millisecond."""
    system.recorder.coarse, system.delay_ms = True, 80
    for _ in range(10 + int(system.fault("behind", "api:GET item [client]") / 0.35)):
        now = system.call(root, "api:GET item", now, 0.35) + 0.01
    return now


def _within(middle: Callable[[_System, Span, float], float]) -> Callable[[_System, float], object]:
    return lambda system, start: system.endpoint(None, start, middle)


def _proxy(system: _System, start: float) -> None:
    """A server's span under a proxy's, which has another clock, or is a little short."""
    proxy = system.recorder.open(None, "nginx:GET", start + system.skew_ms, "server")
    end = system.endpoint(proxy, start + 1, _query) + (system.takes(1) if system.variant % 2 else -system.takes(3))
    proxy.close(end + system.skew_ms)


def _gateway(system: _System, start: float) -> None:
    """One root name for all endpoints, of which one is slow by design."""
    for first, report in ((start, False), (start + 1, True)):
        gateway = system.recorder.open(None, "gateway:ingress", first, "server")
        if report:
            end = system.recorder.open(gateway, "api:GET /report", first + 1, "server").close(first + system.takes(900))
        else:
            end = system.endpoint(gateway, first + 1, _query)
        gateway.close(end + 1)


def _click(system: _System, start: float) -> None:
    click = system.recorder.open(None, "browser:click", start)
    fetch = system.recorder.open(click, "browser:GET", click.close(start + 1) - 0.5, "client")
    fetch.close(system.endpoint(fetch, start + 20, _query) + 20)


def _leak(system: _System, start: float) -> None:
    """The requests on one connection hang from the first."""
    first = system.recorder.last_root if system.random.random() < 0.9 else None
    system.endpoint(first, start, _query)


SHAPES: dict[str, Callable[[_System, float], object]] = {
    "finished middleware": _within(_middleware),
    "time-out": _within(_time_out),
    "proxy": _proxy,
    "streamed body": _within(_stream),
    "reply over a queue": _within(_reply),
    "detached work": _within(_detached),
    "millisecond starts": _within(_small_calls),
    "gateway": _gateway,
    "browser": _click,
    "leaked context": _leak,
}
_INNER = ("gateway", "browser", "leaked context")
_APART_MS = 5000


def simulate_shape(shape: str, requests: int, seed: int) -> Sample:
    """The SLO is the 99th percentile of the healthy requests."""
    system, healthy = _System(seed), []
    for number in range(requests):
        system.slow, first = system.random.random() < system.share, len(system.recorder.spans)
        SHAPES[shape](system, number * _APART_MS + system.random.random())
        if not system.slow:
            healthy += [span.end - span.start for span in system.recorder.spans[first:] if span.rpc == ENDPOINT]
    return Sample(system.recorder.documents(), system.culprit, float(np.percentile(healthy, 99)), shape in _INNER)
