"""A Dask scheduler with worker processes, on loopback."""

from contextlib import contextmanager

from distributed import LocalCluster


@contextmanager
def dask_scheduler(workers, folder):
    """Yields its address."""
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None, "local_directory": str(folder)}
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, threads_per_worker=1, scheduler_kwargs=http, **options) as cluster:
        yield cluster.scheduler_address
