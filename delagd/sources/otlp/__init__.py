"""The spans that the OTLP receiver took in, as a store."""

from delagd.sources.otlp.inbox import ReceiverCounts

__all__ = ["ReceiverCounts"]
