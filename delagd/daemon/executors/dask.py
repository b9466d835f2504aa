"""Runs tasks on the workers of a Dask cluster. Needs the extra `delagd[dask]`."""

import pickle
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

from distributed import Client, KilledWorker
from distributed.comm.core import CommClosedError

from delagd.daemon.executors.base import Outcome, Task
from delagd.daemon.executors.relay import retell, run_noting
from delagd.daemon.faults import CrashError
from delagd.errors import RunError

_PATIENCE_SECONDS = 10
"""Twice this is less than a class may take, so that a cluster without workers is not laid to a class."""


class DaskExecutor:
    """The scheduler gives a dead worker's tasks to another."""

    def __init__(self, client: Client, patience: float) -> None:
        self._client = client
        self._patience = patience

    def map(self, function: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[Outcome]:
        ours = version("delagd")
        with warnings.catch_warnings():
            # Dask advises to scatter a large table instead, but then it is lost with the worker that holds it.
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = deque(
                self._client.submit(_run, ours, pickle.dumps((function, task)), pure=False) for task in tasks
            )
        try:
            while futures:
                try:
                    outcome: Outcome = retell(futures[0].result(timeout=self._patience))
                except TimeoutError:
                    if futures[0].status == "error":
                        raise
                    self._require_workers()
                else:
                    futures.popleft()
                    yield outcome
        except KilledWorker:
            raise CrashError("a task ended every Dask worker that took it, probably for lack of memory") from None
        except (CancelledError, CommClosedError):
            raise RunError("lost the connection to the Dask scheduler") from None
        finally:
            futures.clear()

    def _require_workers(self) -> None:
        try:
            self._client.wait_for_workers(1, timeout=self._patience)
        except TimeoutError:
            raise RunError("the Dask scheduler has no workers") from None


def _run(daemon_version: str, packed: bytes) -> Any:
    """Unpacks the task only when it is sure to mean the same here: an upgrade reaches pods one by one."""
    if (own := version("delagd")) != daemon_version:
        raise RunError(f"a Dask worker runs delagd {own}, not {daemon_version}; give all the same version")
    return run_noting(*pickle.loads(packed))


@contextmanager
def connect(address: str, patience: float = _PATIENCE_SECONDS) -> Iterator[DaskExecutor]:
    """`patience` is how many seconds to wait for the scheduler, and for a worker when it has none."""
    try:
        client = Client(address, timeout=patience, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError, TypeError) as error:
        raise RunError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client:
        yield DaskExecutor(client, patience)
