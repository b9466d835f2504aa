from delagd.detection.evolution import Evolution


def test_the_front_keeps_all_that_nothing_ever_dominated_and_the_population_has_no_twins():
    evolution = Evolution(lambda point: point, [(0, 9), (4, 4), (1, 1)], size=3)
    evolution.advance([(5, 5), (5, 5), (9, 0), (7, 2)])
    assert {genome for genome, _ in evolution.front} == {(0, 9), (5, 5), (9, 0), (7, 2)}
    assert sorted(evolution.population) == [(0, 9), (5, 5), (9, 0)]
