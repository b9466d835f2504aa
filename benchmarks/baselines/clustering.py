"""General-purpose clustering of requests by their RPC times. Each technique offers one answer for every k."""

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import fcluster, ward
from sklearn.cluster import KMeans

from delagd.model.table import Floats, Mask

CLUSTER_COUNTS = range(2, 11)


def k_means(matrix: Floats, seed: int) -> list[list[Mask]]:
    return [_clusters(KMeans(count, random_state=seed).fit_predict(matrix)) for count in CLUSTER_COUNTS]


def hierarchical(matrix: Floats) -> list[list[Mask]]:
    """Bottom-up by Ward's criterion, as scikit-learn does it, but with one tree for every k."""
    merges = ward(matrix)
    return [_clusters(fcluster(merges, count, criterion="maxclust")) for count in CLUSTER_COUNTS]


def _clusters(assignment: NDArray[np.integer]) -> list[Mask]:
    return [assignment == cluster for cluster in np.unique(assignment)]
