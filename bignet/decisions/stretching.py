"""Scaling the sigmas of vectors by separate factors for east, north and up."""

from dataclasses import replace

import numpy as np
import scipy.sparse

from bignet._jit import Floats, Ints
from bignet.network.tables import Covariances, Tables

HORIZONTAL, VERTICAL = "horizontal", "vertical"

_UPPER = np.triu_indices(3)
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


def stretched(tables: Tables, rows: Ints, axes: Floats, factors: Floats) -> Tables:
    """The covariance C becomes S C Sᵀ, where S = axesᵀ diag(factors) axes. Correlations on those axes stay."""
    own, matrices = tables.observations, axes.transpose(0, 2, 1) @ (factors[:, :, None] * axes)
    covariance = own.covariance.copy()
    covariance[rows] = (matrices @ covariance[rows][:, _SYMMETRIC] @ matrices)[:, *_UPPER]
    pairs = _stretched_pairs(tables.covariances, rows, matrices, len(own))
    return replace(tables, observations=replace(own, covariance=covariance), covariances=pairs)


def _stretched_pairs(pairs: Covariances, rows: Ints, matrices: Floats, count: int) -> Covariances:
    concerned = np.isin(pairs.observations, rows).any(1)
    if not concerned.any():
        return pairs
    every = np.tile(np.eye(3), (count, 1, 1))
    every[rows] = matrices
    stretch = scipy.sparse.bsr_array((every, np.arange(count), np.arange(count + 1))).tocsr()
    stretch.eliminate_zeros()
    old = pairs.take(np.flatnonzero(concerned))
    place = np.sort(3 * old.observations.astype(np.int64) + old.components)
    new = (stretch @ scipy.sparse.csr_array((old.values, tuple(place.T)), stretch.shape) @ stretch).tocoo()
    observations, components = np.divmod(np.column_stack([new.row, new.col]), 3)
    some_row = np.zeros(count, np.int64)  # for the place in the input
    some_row[place[:, 0] // 3] = np.arange(len(old))
    changed = replace(
        old.take(some_row[observations[:, 0]]),
        observations=observations.astype(pairs.observations.dtype),
        components=components.astype(pairs.components.dtype),
        values=new.data,
    )
    return Covariances.concatenate([pairs.take(np.flatnonzero(~concerned)), changed])
