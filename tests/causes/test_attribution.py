from delagd.causes import services_at_fault


def test_a_service_that_is_slow_towards_all_its_peers_is_at_fault_itself():
    slow = {("web", peer): 100.0 for peer in ("cart", "auth", "ads")}
    assert set(services_at_fault(slow, slow).values()) == {"web"}


def test_one_slow_peer_among_quick_ones_is_that_peer():
    links = [("web", peer) for peer in ("cart", "auth", "ads")]
    assert services_at_fault({links[0]: 100.0}, links) == {("web", "cart"): "cart"}


def test_slow_links_into_and_out_of_one_service_are_laid_to_it():
    slow = {("web", "cart"): 100.0, ("cart", "db"): 100.0}
    assert set(services_at_fault(slow, [*slow, ("web", "auth"), ("auth", "db")]).values()) == {"cart"}
