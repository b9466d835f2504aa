"""Every number that decides what a cause is, and what is said of it, with its reason."""

MOST = 0.75
"""What counts as most of some requests or of some time, wherever a bare majority would flap."""

CULPRIT_SHARE = 0.15
"""A site is named beside the first culprit if it adds this share of what that adds."""
CLEARLY_SLOWER = 1.5
"""Without a call tree, an RPC that no bound names is a culprit only if it grew by this factor."""
FEW_CALLS, MANY_CALLS = 3, 5
"""From the first, calls look repeated. From the second, they are more than any client retries."""

SAME_REQUESTS = 0.95
"""The Jaccard index from which two descriptions match the same requests."""
ALIKE_DELAYS = 1.35
"""Calls at one site that are slower than others by less than this factor are slow for the same reason."""
APART, SYMPTOM_SHARE = 1.15, 0.05
"""A site is slower in one of two patterns if its quartiles are apart by this factor, and by this share of the delay."""
KEPT_FIT = 0.9
"""One pattern must fit the violations of two nearly as well as they do together."""
SMALL_EXTRA = 0.1
"""Beside a changed cause, one that accounts for a smaller share of the violations only distracts."""

TAG_ODDS = 8.0
"""A tag is named if it multiplies the odds of being struck so much, and most struck requests carry it."""
FALSE_ALARM_RATE = 0.001
"""The chance allowed that a tag or a period is claimed for a cause that has none."""
GROWS_WITH = 0.7
"""The rank correlation from which a delay is said to grow with a numeric tag."""

PERIOD_CONTRAST = 8.0
"""Within its periods a cause strikes so many times as often as outside. Less is the ebb and flow of load."""
STEADY = 0.1
"""Time-outs, and the gaps between bursts, are regular if half of them lie within this share of their median."""

ENOUGH_ROWS = 900
"""Of violations, and of healthy requests. The rarest cause that is reported then has nearly twenty rows in a sample."""
TROUBLED_SHARE, TROUBLED_ROWS = 0.06, 3500
"""Where more violate than a usual SLO allows, so many violations give a cause's impact to within a twentieth."""
MOST_ROWS = 16_000
"""The search looks at little more than these, so reading on would settle nothing."""
