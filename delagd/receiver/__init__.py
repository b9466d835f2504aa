"""Receives OTLP over HTTP, in a process of its own. `delagd.sources.otlp` reads what it stores."""

from delagd.receiver.process import Receiver, receiving

__all__ = ["Receiver", "receiving"]
