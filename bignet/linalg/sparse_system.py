"""The factor of any SciPy matrix, which hides its elimination order from the caller.

plan = Plan(matrix)
factored = plan.cholesky()    # None if the matrix is not positive definite
factored.solve(right)
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from bignet._jit import Floats, Ints, in_parallel
from bignet.linalg import qr
from bignet.linalg.backend import Factorise, choose_backend
from bignet.linalg.by_parts import solve_by_parts
from bignet.linalg.dense import single_threaded_blas
from bignet.linalg.factor import Factor, Supernodes
from bignet.linalg.graphs.connection import connected
from bignet.linalg.indexing import group_by, inverse_permutation, owners, spans, starts
from bignet.linalg.inverse.forms import along_paths, looked_up
from bignet.linalg.inverse.selected import SelectedInverse, selected_inverse
from bignet.linalg.normal import LowerPattern
from bignet.linalg.triangular import forward, pivots

_BATCH = 128  # rows solved together
_MOST_CANCELLATION = 1e9  # a sum of terms this much larger than itself keeps seven digits


def gram(design: Any) -> Any:
    """AᵀA."""
    if design.nnz > 0.2 * design.shape[0] * design.shape[1]:
        dense = design.toarray()
        return scipy.sparse.csr_array(dense.T @ dense)
    return (design.T @ design).tocsr()


def ones_like(matrix: Any) -> Any:
    """The pattern of a matrix, in which no product cancels."""
    matrix = matrix.tocsr()
    return scipy.sparse.csr_array((np.ones(matrix.nnz, np.float32), matrix.indices, matrix.indptr), matrix.shape)


class Factored:
    """N = R Rᵀ, where R is a triangular factor with its rows permuted. Dense vectors are the rows of a matrix."""

    def __init__(self, factor: Factor, order: Ints, part_start: Ints, diagonal: Floats) -> None:
        self._factor, self._order, self._place = factor, order, inverse_permutation(order)
        self._part_start, self.diagonal = part_start, diagonal

    def solve(self, right: Floats) -> Floats:
        """N⁻¹ right."""
        return self._factor.solve(right[..., self._order])[..., self._place]

    def whiten(self, right: Any) -> Any:
        """R⁻¹ right, for dense vectors or for the columns of a sparse matrix."""
        if not scipy.sparse.issparse(right):
            return forward(self._factor, right[..., self._order])
        right = right.tocsr()[self._order]
        if len(self._part_start) > len(self._order):
            return (scipy.sparse.diags_array(1 / pivots(self._factor)) @ right).tocsr()
        return solve_by_parts(self._factor, self._part_start, right, both=False)

    def solve_sparse(self, right: Any) -> Any:
        """N⁻¹ applied to the columns of a sparse matrix."""
        return solve_by_parts(self._factor, self._part_start, right.tocsr()[self._order], both=True)[self._place]

    def root(self) -> Any:
        """R as a sparse matrix."""
        panels, panel = self._factor.supernodes, self._factor.supernodes.panel_of
        within, height = np.arange(len(panel)) - panels.first[panel], np.diff(panels.row_start)[panel]
        values = self._factor.values[spans(panels.value_start[panel] + within * (height + 1), height - within)]
        rows = self._order[panels.rows[spans(panels.row_start[panel] + within, height - within)]]
        root = scipy.sparse.csc_array((values, rows, starts(height - within)), (len(panel),) * 2).tocsr()
        root.eliminate_zeros()
        return root

    def weakest(self, steps: int = 4) -> tuple[float, Floats]:
        """An estimate from above of the smallest eigenvalue of N scaled to a unit diagonal, and its vector."""
        scale, eigenvalue = np.sqrt(self.diagonal), 1.0
        mode = np.random.default_rng(0).standard_normal(len(scale))
        with np.errstate(all="ignore"):
            for _ in range(steps if len(scale) else 0):
                mode = scale * self.solve(scale * mode / np.linalg.norm(mode))
                eigenvalue = float(np.nan_to_num(1 / np.linalg.norm(mode)))
        return eigenvalue, mode * eigenvalue

    def form(self, rows: Any) -> Floats:
        """F N⁻¹ Fᵀ, dense."""
        solved = along_paths(self._factor, self._ordered(rows))
        return solved @ solved.T

    def diagonal_of(self, left: Any, right: Any) -> Floats:
        """The diagonal of F N⁻¹ Gᵀ. If F is not G, it is taken to be of order 1 where rounding is judged."""
        f = self._ordered(left)
        g = f if right is left else self._ordered(right)
        forms = np.where((np.diff(f.indptr) > 0) & (np.diff(g.indptr) > 0), np.nan, 0.0)
        if len(forms) > _BATCH:
            forms, bound = looked_up(self._inverse, f, g)
            forms[bound > _MOST_CANCELLATION * (forms if g is f else 1.0)] = np.nan
        left_over = np.flatnonzero(np.isnan(forms))
        left_over = left_over[np.argsort(f.indices[f.indptr[left_over]])]  # neighbours share their paths

        def solve(at: int) -> None:
            rows = left_over[at : at + _BATCH]
            solved = along_paths(self._factor, f[rows] if g is f else scipy.sparse.vstack([f[rows], g[rows]]))
            forms[rows] = np.einsum("ij,ij->i", solved[: len(rows)], solved[-len(rows) :])

        with single_threaded_blas():
            in_parallel(solve, range(0, len(left_over), _BATCH))
        return forms

    def _ordered(self, rows: Any) -> Any:
        rows = scipy.sparse.csr_array(rows)
        rows = scipy.sparse.csr_array((rows.data.copy(), self._place[rows.indices], rows.indptr.copy()), rows.shape)
        rows.sum_duplicates()
        return rows

    @cached_property
    def _inverse(self) -> SelectedInverse:
        return selected_inverse(self._factor)


class Plan:
    """An elimination order for a symmetric sparse matrix, with each connected part contiguous.

    `also` has further entries that the factor must have room for.
    """

    def __init__(self, matrix: Any, also: Any = None) -> None:
        n = matrix.shape[0]
        pieces = [scipy.sparse.tril(matrix, format="coo"), scipy.sparse.eye_array(n, format="coo") * 0.0]
        pieces += [] if also is None else [scipy.sparse.tril(also, format="coo") * 0.0]
        rows, columns, values = (np.concatenate([getattr(p, name) for p in pieces]) for name in ("row", "col", "data"))
        del pieces

        def lower(rows: Ints, columns: Ints) -> tuple[LowerPattern, Floats]:
            summed = scipy.sparse.csc_array((values, (np.maximum(rows, columns), np.minimum(rows, columns))), (n, n))
            return LowerPattern(summed.indptr.astype(np.int64), summed.indices.astype(np.int32)), summed.data

        graph = lower(rows, columns)[0]
        parts, part = connected(n, np.column_stack([graph.rows, owners(graph.start)]))
        order = choose_backend().order(graph) if parts < n else np.arange(n)
        self._part_start, self._order = group_by(part[order], parts, order)
        place = inverse_permutation(self._order)
        self._pattern, self._values = lower(place[rows], place[columns])
        self.diagonal: Floats = self._values[self._pattern.start[:-1]][place].astype(np.float64)

    def cholesky(self, lift: Floats | float = 0.0) -> Factored | None:
        """The factor of the matrix with `lift` added to its diagonal. The next call may overwrite it."""
        diagonal, values = self.diagonal + lift, self._values.astype(np.float64)
        if not (diagonal > 0).all():
            return None
        values[self._pattern.start[:-1]] = diagonal[self._order]
        if len(values) == len(diagonal):
            each = np.arange(len(values) + 1)
            factor: Factor | None = Factor(Supernodes.of(each, each, each[:-1], each), np.sqrt(values))
        else:
            factor = self._factorise(values)
        return None if factor is None else Factored(factor, self._order, self._part_start, diagonal)

    def qr(self, design: Any, right: Floats) -> tuple[Factored, Floats] | None:
        """The factor of AᵀA and the least-squares solution, for a design whose AᵀA lies within the pattern."""
        found = qr.analyse(self._pattern)(design[:, self._order], right)
        if found is None:
            return None
        diagonal = (design * design).sum(0)
        return Factored(found[0], self._order, self._part_start, diagonal), found[1][inverse_permutation(self._order)]

    @cached_property
    def _factorise(self) -> Factorise:
        return choose_backend().analyse(self._pattern)


class DensePlan:
    """As `Plan`, for a full NumPy matrix: one panel, factored by LAPACK."""

    def __init__(self, matrix: Floats) -> None:
        self._matrix, self.diagonal = matrix, matrix.diagonal().copy()

    def cholesky(self, lift: Floats | float = 0.0) -> Factored | None:
        n, lifted = len(self.diagonal), np.array(self._matrix.T, order="F")
        np.fill_diagonal(lifted, self.diagonal + lift)
        lower, failed = scipy.linalg.lapack.dpotrf(lifted, lower=True, overwrite_a=True)
        if failed:
            return None
        whole = np.array([0, n])
        factor = Factor(Supernodes.of(whole, whole, np.arange(n), whole * n), lower.ravel(order="F"))
        return Factored(factor, np.arange(n), whole, self.diagonal + lift)
