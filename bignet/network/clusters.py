"""Observations that are correlated with each other, and their covariance matrices."""

from collections.abc import Iterator

import numpy as np

from bignet._errors import some
from bignet._jit import Flags, Floats, Ints, kernel, over_ranges
from bignet.linalg.block_rows import BlockDiagonal, factor_blocks
from bignet.linalg.graphs.connection import connected
from bignet.linalg.indexing import group_by, starts
from bignet.network.faults import Faults
from bignet.network.tables import Covariances, Observations

_TERMS_AT_ONCE = 1 << 17


def find_clusters(covariances: Covariances, used: Flags) -> tuple[int, Ints]:
    """The number of clusters, and the cluster of each used observation. Most are alone in theirs."""
    place, found = np.cumsum(used, dtype=np.int32) - 1, [np.zeros((0, 2), np.int32)]
    for pairs, _, values in _pieces(covariances):
        pairs = pairs[used[pairs[:, 0]] & used[pairs[:, 1]] & (values != 0)]
        is_new = np.ones(len(pairs), np.bool_)  # the terms between two vectors mostly follow each other
        is_new[1:] = (pairs[1:, 0] != pairs[:-1, 0]) | (pairs[1:, 1] != pairs[:-1, 1])
        found.append(place[pairs[is_new]])
    return connected(int(used.sum()), np.concatenate(found))


def _pieces(covariances: Covariances) -> Iterator[tuple[Ints, Ints, Floats]]:
    """A stack of full matrices has so many terms that an array over all of them would set the peak of memory."""
    for start in range(0, len(covariances), _TERMS_AT_ONCE):
        own = slice(start, start + _TERMS_AT_ONCE)
        yield covariances.observations[own], covariances.components[own], covariances.values[own]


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
        for pairs, components, values in _pieces(covariances):
            cluster = self.cluster[pairs]
            inside = (cluster[:, 0] >= 0) & (cluster[:, 0] == cluster[:, 1])
            block = cluster[inside, 0]
            first, second = ((self.first_row[pairs] + components)[inside] - self.start[block, None]).T
            height = self.start[block + 1] - self.start[block]
            at = blocks.value_start[block] + np.maximum(first, second) + np.minimum(first, second) * height
            blocks.values[at] = values[inside]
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
