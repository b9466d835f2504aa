"""Moved to `delagd.daemon.clock`."""

from delagd.daemon.clock import Clock, utc_now

__all__ = ["Clock", "utc_now"]
