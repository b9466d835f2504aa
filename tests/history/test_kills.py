"""`python -m benchmarks.kills` does the same a thousand times."""

from benchmarks.kills import kill_while_migrating, kill_while_writing


def test_after_kills_at_random_moments_the_history_opens_whole(tmp_path):
    assert kill_while_writing(tmp_path, 20) == {"whole": 20}


def test_the_first_releases_history_migrates_whole_though_killed_midway(tmp_path):
    outcomes = kill_while_migrating(tmp_path, 20)
    assert (outcomes.total(), outcomes["broken"]) == (20, 0)
