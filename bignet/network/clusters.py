"""Observations that are correlated with each other, and their covariance matrices."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from bignet._errors import some
from bignet._intrinsics import AHEAD, prefetch
from bignet._jit import Flags, Floats, Ints, kernel, over_ranges
from bignet.linalg.block_rows import BlockDiagonal, factor_blocks
from bignet.linalg.graphs.connection import connected
from bignet.linalg.indexing import group_by, owners, starts
from bignet.network.faults import Faults
from bignet.network.kinds import per_kind
from bignet.network.tables import Covariances, Observations

_TERMS_AT_ONCE = 1 << 17


def find_clusters(covariances: Covariances, used: Flags) -> tuple[int, Ints]:
    """The number of clusters, and the cluster of each used observation. Most are alone in theirs."""
    if not len(covariances):
        return (count := int(np.count_nonzero(used))), np.arange(count, dtype=np.int32)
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
    """A row for each scalar component, with the rows of each cluster together and the clusters in order.

    `order` lists the members of all clusters, and `member_row` has the first row of each of them.
    """

    def __init__(self, observations: Observations, used: Ints, cluster: Ints, clusters: int) -> None:
        self.member_start, self.order = group_by(cluster, clusters, used)
        self._count = len(observations)
        self.member_row = starts(per_kind("size").astype(np.int8)[observations.kind[self.order]])
        self.start = self.member_row.take(self.member_start)

    @cached_property
    def first_row(self) -> Ints:
        """Of each observation, or -1."""
        first_row = np.full(self._count, -1, np.int64)
        first_row[self.order] = self.member_row[:-1]
        return first_row

    @cached_property
    def cluster(self) -> Ints:
        """Likewise."""
        cluster = np.full(self._count, -1, np.int32)
        cluster[self.order] = owners(self.member_start)
        return cluster

    def places(self, observations: Observations) -> tuple[Ints, Ints]:
        """For each row, its place among the scalar components in input order, and its observation."""
        place, owner = np.empty((2, self.member_row[-1]), np.int32)
        fill = partial(_places, self.order, self.member_row, observations.first_scalar, place, owner)
        over_ranges(len(self.order), fill)
        return place, owner

    def covariance(self, observations: Observations, covariances: Covariances) -> BlockDiagonal:
        """The lower triangle of each cluster's covariance."""
        blocks = BlockDiagonal.allocate(self.start)
        own = observations.sigma, observations.covariance, self.order, self.member_start, self.member_row
        over_ranges(len(self.start) - 1, lambda start, stop: _own_terms(*own, blocks, start, stop))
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
def _places(order: Ints, row: Ints, first_scalar: Ints, place: Ints, owner: Ints, start: int, stop: int) -> None:
    for member in range(start, stop):
        prefetch(first_scalar, order[min(member + 2 * AHEAD, stop - 1)])
        for at in range(row[member], row[member + 1]):
            place[at], owner[at] = first_scalar[order[member]] + at - row[member], order[member]


@kernel
def _own_terms(
    sigma: Floats, terms: Floats, order: Ints, member_start: Ints, row: Ints, blocks: BlockDiagonal,
    start: int, stop: int,
) -> None:  # fmt: skip
    for b in range(start, stop):
        n = blocks.row_start[b + 1] - blocks.row_start[b]
        for member in range(member_start[b], member_start[b + 1]):
            coming = min(member + AHEAD, len(order) - 1)
            if row[coming + 1] - row[coming] == 1:
                prefetch(sigma, order[coming])
            else:
                prefetch(terms, order[coming])
                prefetch(terms, order[coming] + 1)
            i, corner = order[member], blocks.value_start[b] + (row[member] - blocks.row_start[b]) * (n + 1)
            if row[member + 1] - row[member] == 1:
                blocks.values[corner] = sigma[i] * sigma[i]
                continue
            term = 0
            for across in range(3):
                for down in range(across, 3):
                    blocks.values[corner + down + across * n] = terms[i, term]
                    term += 1
