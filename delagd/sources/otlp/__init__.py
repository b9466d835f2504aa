"""The spans that the OTLP receiver took in, as a store."""

from delagd.sources.otlp.inbox import ReceiverCounts
from delagd.sources.otlp.store import open_received

__all__ = ["ReceiverCounts", "open_received"]
