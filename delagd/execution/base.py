"""Moved to `delagd.model.tasks`."""

from delagd.model.tasks import Executor, InlineExecutor

__all__ = ["Executor", "InlineExecutor"]
