"""The `workers` section: where tasks run."""

from typing import Annotated

from msgspec import Meta

from delagd.config.section import Section


class WorkerSettings(Section, frozen=True, kw_only=True):
    processes: Annotated[int, Meta(ge=1, le=256)] | None = None
    """Local processes. The default follows the container's CPU quota."""
    dask_scheduler: str | None = None
    """An address such as `tcp://dask-scheduler:8786`. Tasks then run on that cluster's workers."""

    def __post_init__(self) -> None:
        if self.dask_scheduler is None:
            return
        if self.processes is not None:
            raise ValueError("give processes or dask_scheduler, not both")
        if not self.dask_scheduler.rpartition(":")[2].isdecimal() or "@" in self.dask_scheduler:
            raise ValueError("dask_scheduler must look like tcp://host:8786")
