"""Small request tables with plain causes, and sources that misbehave, for tests of history and the daemon."""

import os
import signal
import threading
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from delagd.errors import RunError
from delagd.model.table import Reading, RequestTable

SLO_MS = 300


def table(count=1000, *, seed=0, **shares):
    """`table(cart=0.2)`: the RPC `cart:get` slows exactly a fifth of the requests. No request has two causes."""
    random, places, taken = np.random.default_rng(seed), np.arange(count), 0
    times = {}
    for order, (service, share) in enumerate((dict.fromkeys(("cart", "db", "ads"), 0) | shares).items()):
        slowed = (places >= taken) & (places < taken + round(share * count))
        times[f"{service}:get"] = random.uniform(10, 20, count) + slowed * (400 + 200 * order)
        taken += round(share * count)
    return RequestTable("web:GET /", random.uniform(50, 80, count) + sum(times.values()), times)


def rpcs(view):
    return [predicate.rpc for predicate in view.pattern.predicates]


@dataclass(frozen=True)
class Moody:
    """A source that does what the class's name says, and for any other name gives a slow cart.

    `hangs` writes its process id to a file of that name in `folder`.
    """

    folder: Path

    def read(self, request_class, window, executor):
        match request_class.name:
            case "fails":
                raise RunError("the cluster is unreachable")
            case "crashes":
                raise KeyError("a secret")
            case "is killed":
                os.kill(os.getpid(), signal.SIGKILL)
            case "is greedy":
                bytearray(2**31)
            case "hangs":
                signal.signal(signal.SIGTERM, signal.SIG_IGN)
                (self.folder / "hangs").write_text(str(os.getpid()))
                threading.Event().wait()
        return Reading(table(200, cart=0.2))
