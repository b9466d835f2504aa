"""Whoever runs the tasks, the result is the same."""

from functools import partial

import pytest

from delagd.analysis.analyze import analyze
from delagd.config.workers import WorkerSettings
from delagd.daemon.executors import open_executor
from delagd.daemon.executors.local import LocalExecutor
from delagd.errors import RunError
from delagd.simulation.system import Fault
from tests.support.dask import dask_scheduler
from tests.support.proxy import status
from tests.support.reads import SLO_MS, contents, documents, read
from tests.support.tasks import DyingOnce

# Several slices, and a sample, so that weights cross between processes too.
SETTINGS = {"page_size": 10, "max_requests": 110}


@pytest.fixture
def index(one_store):
    return one_store.load("jaeger", documents(120, faults=[Fault({"cart:get": 200}, 0.2)]))


def test_local_processes_give_the_inline_table_though_one_dies(one_store, index, tmp_path):
    executor = DyingOnce(LocalExecutor(2), tmp_path / "died")

    reading = read(one_store.url, index, executor=executor, **SETTINGS)

    assert (tmp_path / "died").exists()
    assert contents(reading) == contents(read(one_store.url, index, **SETTINGS))


def test_two_dask_workers_give_the_local_table_and_patterns_though_one_dies(proxy, index, tmp_path):
    local = read(proxy.url, index, **SETTINGS)
    expected = analyze(local.table, SLO_MS)

    with dask_scheduler(2, tmp_path) as address, open_executor(WorkerSettings(dask_scheduler=address)) as executor:
        reading = read(proxy.url, index, executor=DyingOnce(executor, tmp_path / "died"), **SETTINGS)
        (result,) = executor.map(partial(analyze, slo_ms=SLO_MS), [reading.table])

        proxy.inject(status(403), when=lambda request: request.json["size"] and '"terms":{"traceID"' in request.text)
        with pytest.raises(RunError, match=r"HTTP 403.*`read` privilege"):
            read(proxy.url, index, executor=executor, **SETTINGS)

    assert (tmp_path / "died").exists()
    assert contents(reading) == contents(local)
    assert expected.patterns
    assert result.to_dict() == expected.to_dict()
