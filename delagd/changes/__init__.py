"""Tells what changed between a window and its baseline, and in which service. It does no input or output."""

from delagd.changes.baseline import Baseline, baseline_problem
from delagd.changes.effects import Effect, effect_of
from delagd.changes.finding import find_changes, is_in_doubt, location_of, site_of
from delagd.changes.links import services_at_fault
from delagd.changes.profile import Profile, summarize
from delagd.changes.sites import SiteColumns
from delagd.changes.spread import share_below

__all__ = [
    "Baseline",
    "Effect",
    "Profile",
    "SiteColumns",
    "baseline_problem",
    "effect_of",
    "find_changes",
    "is_in_doubt",
    "location_of",
    "services_at_fault",
    "share_below",
    "site_of",
    "summarize",
]
