"""Groups of clusters, which keep a jackknife of very many of them affordable."""

import numpy as np

from estimators.core.arrays import Floats, Ints

MOST_GROUPS = 500


def cluster_groups(cluster: Ints, arm: Ints, weights: Floats) -> Ints:
    """(n,) each subject's group. The clusters that hold most of some arm are groups by themselves.

    The others are dealt at random. Dealing them in order would balance the groups wherever the labels follow
    the outcome, and so hide the variation.
    """
    count = int(cluster.max()) + 1
    if count <= MOST_GROUPS:
        return cluster
    largest_share = np.zeros(count)
    for j in np.unique(arm):
        sums = np.bincount(cluster[arm == j], weights[arm == j], count)
        largest_share = np.maximum(largest_share, sums / sums.sum())
    ranked = np.argsort(-largest_share.round(12), kind="stable")
    alone = MOST_GROUPS // 2
    group = np.empty(count, dtype=np.int64)
    group[ranked[:alone]] = np.arange(alone)
    shuffled = np.random.default_rng(0).permutation(ranked[alone:])
    group[shuffled] = alone + np.arange(len(shuffled)) % (MOST_GROUPS - alone)
    return group[cluster]
