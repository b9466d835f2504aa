"""Keeps the decoded spans of files on disk, so that a run reads only new files and loads only its window's traces."""

from delagd.sources.kept.store import SpanStore, StoreError, open_store

__all__ = ["SpanStore", "StoreError", "open_store"]
