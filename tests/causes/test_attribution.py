from delagd.causes.attribution import Gain, at_fault
from delagd.model.table import Site


def link(caller, callee):
    return Site(f"{caller}:call [client]", f"{callee}:serve")


def blamed(gains, others=()):
    return at_fault(gains, [*(each.site for each in gains), *others], lambda rpc: rpc.partition(":")[0])


def test_a_service_that_is_slow_towards_all_its_peers_is_at_fault_itself():
    assert blamed([Gain(link("web", peer), 100) for peer in ("cart", "auth", "ads")]) == ["web"] * 3


def test_one_slow_peer_among_quick_ones_is_that_peer():
    assert blamed([Gain(link("web", "cart"), 100)], [link("web", "auth"), link("web", "ads")]) == ["cart"]


def test_slow_links_into_and_out_of_one_service_are_laid_to_it():
    gains = [Gain(link("web", "cart"), 100), Gain(link("cart", "db"), 100)]
    assert blamed(gains, [link("web", "auth"), link("auth", "db")]) == ["cart", "cart"]


def test_more_calls_are_the_callers_doing_unless_they_are_retries():
    gains = [Gain(link("web", "cart"), 100, is_count=True, is_callees=retried) for retried in (False, True)]
    assert blamed(gains) == ["web", "cart"]
