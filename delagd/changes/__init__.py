"""Tells what changed between a window and its baseline, and in which service. It does no input or output."""

from delagd.changes.baseline import Baseline, baseline_problem
from delagd.changes.finding import find_changes
from delagd.changes.profile import Profile, summarize

__all__ = ["Baseline", "Profile", "baseline_problem", "find_changes", "summarize"]
