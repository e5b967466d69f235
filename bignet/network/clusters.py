"""Observations that are correlated with each other, and their covariance matrices."""

import numpy as np

from bignet._errors import some
from bignet._jit import Flags, Floats, Ints, kernel, over_ranges
from bignet.linalg.block_rows import BlockDiagonal, factor_blocks
from bignet.linalg.graphs.connection import connected
from bignet.linalg.indexing import group_by, starts
from bignet.network.faults import Faults
from bignet.network.tables import Covariances, Observations


def find_clusters(covariances: Covariances, used: Flags) -> tuple[int, Ints]:
    """The number of clusters, and the cluster of each used observation. Most are alone in theirs."""
    pairs = covariances.observations[used[covariances.observations].all(1) & (covariances.values != 0)]
    return connected(int(used.sum()), (np.cumsum(used) - 1)[pairs])


class Rows:
    """A row for each scalar component, with the rows of each cluster together and the clusters in order."""

    def __init__(self, observations: Observations, used: Ints, cluster: Ints, clusters: int) -> None:
        member_start, self.order = group_by(cluster, clusters, used)
        row = starts(observations.size[self.order])
        self.start = row[member_start]
        self.first_row = np.full(len(observations), -1, np.int64)
        self.first_row[self.order] = row[:-1]
        self.cluster = np.full(len(observations), -1, np.int32)
        self.cluster[used] = cluster

    def covariance(self, observations: Observations, covariances: Covariances) -> BlockDiagonal:
        """The lower triangle of each cluster's covariance."""
        blocks = BlockDiagonal.allocate(self.start)
        own = observations.size, observations.sigma, observations.covariance
        over_ranges(len(observations), lambda a, b: _own_terms(*own, self.cluster, self.first_row, blocks, a, b))
        cluster = self.cluster[covariances.observations]
        inside = (cluster[:, 0] >= 0) & (cluster[:, 0] == cluster[:, 1])
        block = cluster[inside, 0]
        rows = (self.first_row[covariances.observations] + covariances.components)[inside] - self.start[block, None]
        at = blocks.value_start[block] + rows.max(1) + rows.min(1) * (self.start[block + 1] - self.start[block])
        blocks.values[at] = covariances.values[inside]
        return blocks


def check_clusters(observations: Observations, covariances: Covariances, faults: Faults) -> None:
    """Report each cluster whose covariance is not positive definite, at its first row of covariances."""
    if not len(covariances):
        return
    used = np.zeros(len(observations), np.bool_)
    used[covariances.observations] = True
    used &= (observations.sigma > 0) | np.isfinite(observations.covariance).all(1)  # the others are reported already
    clusters, cluster = find_clusters(covariances, used)
    rows = Rows(observations, np.flatnonzero(used), cluster, clusters)
    definite = np.append(factor_blocks(rows.covariance(observations, covariances))[1], True)
    found, first = np.unique(rows.cluster[covariances.observations[:, 0]], return_index=True)
    bad = np.zeros(len(covariances), np.bool_)
    bad[first] = ~definite[found]

    def members(i: int) -> str:
        own = rows.cluster == rows.cluster[covariances.observations[i, 0]]
        return some(observations.ids.filter(own).to_pylist())

    faults.rows(covariances, bad, "the joint covariance of {} is not positive definite", members)


@kernel
def _own_terms(
    size: Ints, sigma: Floats, terms: Floats, cluster: Ints, row: Ints, blocks: BlockDiagonal, start: int, stop: int
) -> None:
    for i in range(start, stop):
        b = cluster[i]
        if b < 0:
            continue
        n = blocks.row_start[b + 1] - blocks.row_start[b]
        corner = blocks.value_start[b] + (row[i] - blocks.row_start[b]) * (n + 1)
        if size[i] == 1:
            blocks.values[corner] = sigma[i] * sigma[i]
            continue
        term = 0
        for across in range(3):
            for down in range(across, 3):
                blocks.values[corner + down + across * n] = terms[i, term]
                term += 1
