from types import SimpleNamespace

import pytest

from tests.support.proxy import proxying
from tests.support.servers import KINDS, span_store


@pytest.fixture(params=KINDS)
def store(request, tmp_path):
    with span_store(request.param, tmp_path) as started:
        yield started


@pytest.fixture
def one_store(tmp_path):
    """For what does not depend on the server."""
    with span_store("osmem", tmp_path) as started:
        yield started


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """The seconds between retries, which are noted instead of waited."""
    noted = []
    monkeypatch.setattr("tenacity.nap.time", SimpleNamespace(sleep=noted.append))
    return noted


@pytest.fixture
def proxy(one_store):
    with proxying(one_store.url) as started:
        yield started
