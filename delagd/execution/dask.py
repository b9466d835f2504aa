"""Runs tasks on the workers of a Dask cluster. Needs the extra `delagd[dask]`."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial

from distributed import Client, KilledWorker
from distributed.comm.core import CommClosedError

from delagd.errors import RunError
from delagd.execution.base import Outcome, Task

_PATIENCE_SECONDS = 30


class DaskExecutor:
    """The scheduler gives a dead worker's tasks to another."""

    def __init__(self, client: Client, patience: float) -> None:
        self._client = client
        self._patience = patience

    def map(self, function: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[Outcome]:
        # Bound in a partial, a task is opaque to Dask, which would otherwise search it for keys and nested tasks.
        futures = deque(self._client.submit(partial(function, task), pure=False) for task in tasks)
        try:
            while futures:
                try:
                    outcome = futures[0].result(timeout=self._patience)
                except TimeoutError:
                    if futures[0].status == "error":
                        raise
                    self._require_workers()
                else:
                    futures.popleft()
                    yield outcome
        except KilledWorker:
            raise RunError("a task ended every Dask worker that took it, probably for lack of memory") from None
        except (CancelledError, CommClosedError):
            raise RunError("lost the connection to the Dask scheduler") from None
        finally:
            futures.clear()

    def _require_workers(self) -> None:
        try:
            self._client.wait_for_workers(1, timeout=self._patience)
        except TimeoutError:
            raise RunError("the Dask scheduler has no workers") from None


@contextmanager
def connect(address: str, patience: float = _PATIENCE_SECONDS) -> Iterator[DaskExecutor]:
    """`patience` is how many seconds to wait for the scheduler, and for a worker when it has none."""
    try:
        client = Client(address, timeout=patience, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError, TypeError) as error:
        raise RunError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client:
        yield DaskExecutor(client, patience)
