import pytest

from benchmarks.replay import replay_in
from tests.support.slowdowns import SLO_MS


@pytest.fixture
def replay(tmp_path):
    with replay_in(tmp_path, SLO_MS) as replay:
        yield replay
