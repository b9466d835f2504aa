"""`/metrics`. Series are built from what is stored, so those of a past incident or a removed class go by themselves."""

from delagd.web.metrics.names import HELP
from delagd.web.metrics.page import MetricsPage

__all__ = ["HELP", "MetricsPage"]
