"""Search space construction: thresholds between the dense regions of a column."""

import warnings

import numpy as np

from delagd.model.table import Floats

RARE_SHARE = 0.05
"""Of the violations: a smaller cluster is dropped, and so is a pattern that recalls no more."""

_BANDWIDTH_QUANTILE = 0.1
# The bandwidth estimate is quadratic, and each step of mean shift linear for every seed: samples bound both.
_BANDWIDTH_ROWS = 1_000
_MEAN_SHIFT_ROWS = 10_000


def mean_shift_thresholds(values: Floats, violations: int, seed: int) -> Floats:
    """Each cluster's smallest value, ascending, then one above the maximum."""
    from sklearn.cluster import MeanShift, estimate_bandwidth  # takes a second to import

    known = np.sort(values[~np.isnan(values)])
    if not len(known):
        return np.array([0.0, 1.0])
    ends = np.array([known[0], np.nextafter(known[-1] + 1, np.inf)])
    # Evenly spaced ranks keep the shape of the distribution better than a random sample does.
    sample = known[np.linspace(0, len(known) - 1, min(len(known), _MEAN_SHIFT_ROWS)).round().astype(int), None]
    bandwidth = estimate_bandwidth(sample, quantile=_BANDWIDTH_QUANTILE, n_samples=_BANDWIDTH_ROWS, random_state=seed)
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
