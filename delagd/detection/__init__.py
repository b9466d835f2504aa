"""Finds patterns in columns of numbers. It does no input or output and knows nothing of spans or names."""

from delagd.detection.default.breaks import round_between
from delagd.detection.default.detector import find_causes_and_tails as find_patterns
from delagd.detection.default.significance import related_sets
from delagd.detection.default.tuning import LEAST_ROWS
from delagd.detection.paper.search import find_patterns as find_patterns_by_paper
from delagd.detection.problem import Bounds, Box, Found, LazyColumns, Problem

__all__ = [
    "LEAST_ROWS",
    "Bounds",
    "Box",
    "Found",
    "LazyColumns",
    "Problem",
    "find_patterns",
    "find_patterns_by_paper",
    "related_sets",
    "round_between",
]
