"""Chooses the executor that the settings ask for."""

from contextlib import AbstractContextManager
from importlib.util import find_spec

from delagd.config.workers import WorkerSettings
from delagd.daemon.executors.base import Executor
from delagd.daemon.executors.local import LocalExecutor
from delagd.daemon.executors.quota import usable_cpus
from delagd.errors import InputError

# Each process keeps a search running. On a large host without a quota, one for every core would flood the cluster.
_MOST_PROCESSES_BY_DEFAULT = 8


def open_executor(settings: WorkerSettings) -> AbstractContextManager[Executor]:
    if settings.dask_scheduler is None:
        return LocalExecutor(settings.processes or min(usable_cpus(), _MOST_PROCESSES_BY_DEFAULT))
    if find_spec("distributed") is None:
        raise InputError("workers.dask_scheduler needs Dask: install delagd with its `dask` extra")
    from delagd.daemon.executors.dask import connect

    return connect(settings.dask_scheduler)
