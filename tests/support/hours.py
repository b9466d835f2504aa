"""Hours of a small system, by way of spans, for tests of the daemon's baseline."""

from functools import cache

from benchmarks.identity_following import LETTERS
from benchmarks.recordings import simulated_table
from benchmarks.replay import TablesByHour, window_at
from delagd.simulation.system import Call, Fault
from delagd.simulation.traffic import simulate

SYSTEM = Call("web", "GET /", 20, (Call("cart", "get", 15), Call("db", "query", 10)))
SLO_MS = 150
FAULTS = {
    ".": [],
    "c": [Fault({"cart:get": 200}, 1)],
    "C": [Fault({"cart:get": 900}, 1)],
    "d": [Fault({"db:query": 300}, 0.3)],
}


@cache
def hour(letter, variant=0):
    """Healthy, or with one of `FAULTS`."""
    return simulated_table(simulate(SYSTEM, 120, faults=FAULTS[letter], start=window_at(variant).start))


def hours(story):
    """A source with a letter a window; `_` has no traffic."""
    return TablesByHour({place: hour(letter, place % 4) for place, letter in enumerate(story) if letter != "_"})


def told(replay):
    """By service, whether its cause is changed, and a letter for each of its states."""
    return {
        view.service: (view.changed, "".join(LETTERS[each.state] for each in view.observations))
        for view in replay.view().patterns
    }
