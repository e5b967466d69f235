"""Eliminating unknowns from a sparse symmetric matrix."""

from typing import Any

import numpy as np
import scipy.sparse

from bignet._jit import Flags, Floats
from bignet.linalg.backend import Backend
from bignet.linalg.conditioning import SINGULAR_EIGENVALUE, smallest_eigenvalue
from bignet.linalg.factor import Factor
from bignet.linalg.graphs.connection import connected
from bignet.linalg.normal import LowerPattern, lower_triangle
from bignet.linalg.partial import trailing_block

_LARGEST_BOUNDARY = 20_000


def schur_complement(matrix: Any, keep: Flags, backend: Backend) -> Any | None:
    """What is left on the kept rows, as sparse as it can be. None if the others are not determined by them."""
    matrix = scipy.sparse.csr_array(matrix)
    inner = matrix[~keep][:, ~keep]
    alone = np.zeros(len(keep), np.bool_)
    alone[~keep] = (np.diff(inner.indptr) == 1) & (inner.diagonal() > 0)
    if alone.any():  # as most orientations are
        link = matrix[~alone][:, alone]
        matrix = matrix[~alone][:, ~alone] - link @ scipy.sparse.diags_array(1 / matrix.diagonal()[alone]) @ link.T
        keep = keep[~alone]
    if keep.all():
        return matrix

    inner, link = matrix[~keep][:, ~keep], matrix[keep][:, ~keep]
    boundary = np.flatnonzero(np.diff(link.indptr))
    if len(boundary) > _LARGEST_BOUNDARY:
        raise MemoryError(f"the reduction would be a dense matrix on {len(boundary):,} unknowns; choose fewer stations")
    order = np.r_[np.flatnonzero(~keep)[backend.order(lower_triangle(inner)[0])], np.flatnonzero(keep)[boundary]]
    # The boundary goes last, so its factor is that of the complement. A shift lets that be singular.
    ordered, count = matrix[order][:, order], len(boundary)
    shift = np.r_[np.zeros(len(order) - count), abs(ordered.diagonal()[len(order) - count :]) + 1]
    pattern, values = lower_triangle(ordered + scipy.sparse.diags_array(shift))
    factor = backend.analyse(pattern)(values)
    if factor is None or not _is_regular(factor, pattern, values):
        return None
    tail = trailing_block(factor, count)
    change = (
        tail @ tail.T - np.diag(shift[len(order) - count :]) - ordered[-count:][:, -count:].toarray() if count else tail
    )

    pairs = np.column_stack(inner.nonzero())
    _, part = connected(inner.shape[0], pairs)
    touches = abs(link[boundary]) @ scipy.sparse.csr_array((np.ones(len(part)), (np.arange(len(part)), part)))
    i, j = (touches @ touches.T).nonzero()  # elsewhere the change is only rounding
    kept = matrix[keep][:, keep]
    return kept + scipy.sparse.csr_array((change[i, j], (boundary[i], boundary[j])), shape=kept.shape)


def _is_regular(factor: Factor, pattern: LowerPattern, values: Floats) -> bool:
    return smallest_eigenvalue(factor, values[pattern.start[:-1]], np.zeros(pattern.order))[1] > SINGULAR_EIGENVALUE
