"""The numbers that several parts of the core share, each with its reason."""

PRICE = 3.0
"""In nats: evidence that one look finds by chance about once in a hundred. Only what lies beyond it counts."""
PROOF = 7.0
"""In nats: what it takes, beyond the price, to claim a change, a tag or a period. It is odds of a thousand to one."""

FLOOR = 0.06
"""A site must add this share of its requests' latency. Small sites drift by large factors and harm nobody."""
WIDE_FLOOR = 0.15
"""The same for a service, or for the whole request: on a busy machine all small sites drift together."""
DRIFT = 0.1
"""A time may grow by this share of itself, or by more where the baseline's windows differ by more."""
UNSTEADY = 1.5
"""The factor by which a tail or a number of calls moves for no reason. A share's odds move by its square."""

MOST = 0.75
"""Most of some requests or of some time, wherever a bare majority would flap."""
LITTLE = 0.1
"""A part that is too small to mention beside the rest."""
SELDOM = 0.03
"""What the baseline does in a smaller share of its requests is its tail, and no path of its own."""
NEARLY_ALL = 0.9
"""A description that fits this share as well as the best one is as good."""
CLEAR_CONTRAST = 8.0
"""A tag or a period is named if it multiplies the odds of being struck so much. Less is the ebb and flow of load."""
SEVERAL = 3
"""Fewer calls, sites or services than this are single cases, and no rule."""
