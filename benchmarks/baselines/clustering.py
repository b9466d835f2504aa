"""General-purpose clustering of requests by their RPC times. Each technique offers one answer for every k."""

import fastcluster
import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import fcluster
from sklearn.cluster import KMeans

from delagd.model.table import Floats, Mask

CLUSTER_COUNTS = range(2, 11)


def k_means(matrix: Floats, seed: int) -> list[list[Mask]]:
    return [_clusters(KMeans(count, random_state=seed).fit_predict(matrix)) for count in CLUSTER_COUNTS]


def hierarchical(matrix: Floats) -> list[list[Mask]]:
    """Bottom-up by the criterion of Ward, as in scikit-learn, but in linear memory and with one tree for every k."""
    merges = fastcluster.linkage_vector(matrix, method="ward")
    return [_clusters(fcluster(merges, count, criterion="maxclust")) for count in CLUSTER_COUNTS]


def _clusters(assignment: NDArray[np.integer]) -> list[Mask]:
    return [assignment == cluster for cluster in np.unique(assignment)]
