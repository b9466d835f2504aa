"""From one table, and its baseline if there is one, to explained causes. It does no input or output.

`summary` makes the `profile` of a window, `comparison` sets that against the `baseline`, and
`analysis` runs the one pass.
"""

from delagd.causes.analysis import Analysis, analyze, examine
from delagd.causes.baseline import Baseline
from delagd.causes.comparison import Account, compare
from delagd.causes.packing import pack, unpack
from delagd.causes.profile import Profile, merge
from delagd.causes.scores import Scores, score, share
from delagd.causes.summary import summarize

__all__ = [
    "Account",
    "Analysis",
    "Baseline",
    "Profile",
    "Scores",
    "analyze",
    "compare",
    "examine",
    "merge",
    "pack",
    "score",
    "share",
    "summarize",
    "unpack",
]
