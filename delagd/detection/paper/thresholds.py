"""Search space construction: thresholds between the dense regions of a column."""

import warnings

import numpy as np

from delagd.model.table import Floats

RARE_SHARE = 0.05
"""Of the violations: a smaller cluster is dropped, and so is a pattern that recalls no more."""

_BANDWIDTH_QUANTILE = 0.1
_MEAN_SHIFT_ROWS = 10_000
"""Each step of mean shift is linear in the rows for every seed, so a sample bounds its time."""


def mean_shift_thresholds(values: Floats, violations: int) -> Floats:
    """Each cluster's smallest value, ascending, then one above the maximum."""
    from sklearn.cluster import MeanShift  # takes a second to import

    known = np.sort(values[~np.isnan(values)])
    if not len(known):
        return np.array([0.0, 1.0])
    ends = np.array([known[0], np.nextafter(known[-1] + 1, np.inf)])
    # Evenly spaced ranks keep the shape of the distribution better than a random sample does.
    sample = known[np.linspace(0, len(known) - 1, min(len(known), _MEAN_SHIFT_ROWS)).round().astype(int), None]
    bandwidth = bandwidth_of(known)
    if bandwidth <= 0:
        return ends
    smallest_bin = max(1, int(RARE_SHARE * violations * len(sample) / len(known)))
    if np.unique(np.round(sample / bandwidth), return_counts=True)[1].max() < smallest_bin:
        return ends
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Binning data failed")  # every row is then a seed, which is still right
        clusters = MeanShift(bandwidth=bandwidth, bin_seeding=True, min_bin_freq=smallest_bin).fit(sample)
    centres = np.sort(clusters.cluster_centers_.ravel())
    # A value belongs to the nearest centre, so a cluster begins just past the midpoint.
    firsts = np.searchsorted(known, (centres[:-1] + centres[1:]) / 2, side="right")
    return np.unique(np.concatenate([ends, known[firsts[firsts < len(known)]]]))


def bandwidth_of(ordered: Floats) -> float:
    """What scikit-learn's quadratic `estimate_bandwidth` returns. In one dimension neighbours are a run of ranks."""
    neighbours = max(1, int(len(ordered) * _BANDWIDTH_QUANTILE))
    # A value's run moves up by one rank each time that it passes the midpoint of the run's ends.
    first = np.searchsorted((ordered[:-neighbours] + ordered[neighbours:]) / 2, ordered)
    return float(np.maximum(ordered - ordered[first], ordered[first + neighbours - 1] - ordered).mean())
