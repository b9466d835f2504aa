import pytest

from delagd.config.workers import WorkerSettings


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"processes": 2, "dask_scheduler": "tcp://host:8786"}, "not both"),
        ({"dask_scheduler": "host"}, "must look like tcp://host:8786"),
    ],
)
def test_unclear_worker_settings_are_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        WorkerSettings(**keys)
