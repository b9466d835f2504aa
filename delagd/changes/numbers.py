"""Every number that decides whether something changed, with its reason."""

FEWEST_BASELINE_REQUESTS = 20
"""With fewer, hardly any change could be shown, so the silence would mislead."""

LEAST_LATENCY_SHARE = 0.06
"""A site must add this share of its requests' latency. Small sites drift by large factors and harm nobody."""
LEAST_GROWTH = 0.08
"""And it must grow by this share of itself, which is the drift that is allowed for where none was measured."""
DRIFT_DEVIATIONS = 2.5
"""Where the baseline has several windows: so many of their standard deviations, beyond the slowest of them."""
LEAST_CALLS_GROWTH = 0.3
"""The number of calls follows what users ask for, and so drifts more than a time does."""

TAIL_SHARE = 0.05
"""A slow part of a site's requests is news only where the baseline has at most this share. Below, it may be the mix."""
TAIL_FACTOR = 1.5
"""Tails are unsteady: their values may grow by this factor, and their share by its square."""

SELDOM_SHARE, NEW_CALL_FACTOR = 0.1, 4.0
"""A call is new if its caller made it in at most this share of requests, and now does so many times as often."""

SITE_PRICE = 3.0
"""In nats. Among a few hundred sites some reach this much by chance, so only evidence beyond it counts."""
SERVICE_EVIDENCE = 7.0
"""In nats: what the sites of one service must have together, beyond their price, for it to be a suspect."""
BESIDE_SHARE, BESIDE_STRENGTH = 0.25, 2.5
"""An incident disturbs its neighbours: a further suspect needs this share of the first's evidence, or this strength."""
ALIKE_LINKS = 0.25
"""Links have one fault only if the lesser delay is this share of the greater: some calls cross a link several times."""
DOUBTFUL_STRENGTH = 0.25
"""From this share of that evidence on, it is worth reading more of a sample."""
