"""General-purpose clustering of requests by their RPC times. Each technique offers one answer for every k."""

import fastcluster
import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import fcluster
from sklearn.cluster import KMeans

from delagd.model.table import Floats, Mask

CLUSTER_COUNTS = range(2, 11)
K_MEANS_STARTS = 10
"""The default of scikit-learn when the paper was written. It is 1 now, which more often ends in a poor optimum."""


def k_means(matrix: Floats, seed: int) -> list[list[Mask]]:
    models = (KMeans(count, n_init=K_MEANS_STARTS, random_state=seed) for count in CLUSTER_COUNTS)
    return [_clusters(model.fit_predict(matrix)) for model in models]


def hierarchical(matrix: Floats) -> list[list[Mask]]:
    """Bottom-up by the criterion of Ward, as in scikit-learn, but in linear memory and with one tree for every k."""
    merges = fastcluster.linkage_vector(matrix, method="ward")
    return [_clusters(fcluster(merges, count, criterion="maxclust")) for count in CLUSTER_COUNTS]


def _clusters(assignment: NDArray[np.integer]) -> list[Mask]:
    return [assignment == cluster for cluster in np.unique(assignment)]
