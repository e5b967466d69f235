"""Factoring a covariance or information matrix, or naming the rows that forbid it."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from bignet._jit import Floats, Ints
from bignet.estimation._errors import IndefiniteError, UndeterminedError
from bignet.linalg.by_parts import LARGEST_FILL
from bignet.linalg.conditioning import SINGULAR_EIGENVALUE
from bignet.linalg.sparse_system import DensePlan, Factored, Plan


def concerned(directions: Floats) -> Ints:
    """The entries that take part in any of these directions, which are rows."""
    size = abs(np.atleast_2d(directions))
    return np.flatnonzero((size > 1e-6 * size.max(1, keepdims=True)).any(0))


def leading(directions: Floats) -> Ints:
    """One entry for each direction, such that holding them stops every mixture of the directions."""
    return np.sort(scipy.linalg.qr(directions, mode="r", pivoting=True)[1][: len(directions)])


def _plan(matrix: Any, also: Any = None) -> Plan | DensePlan:
    if not scipy.sparse.issparse(matrix):
        return DensePlan(matrix)
    return DensePlan(matrix.toarray()) if matrix.nnz == matrix.shape[0] ** 2 > 0 else Plan(matrix, also)


def factor_definite(name: str, matrix: Any, advice: str = "", also: Any = None) -> Factored:
    plan = _plan(matrix, also)
    if len(rows := np.flatnonzero(plan.diagonal <= 0)):
        raise IndefiniteError.of(name, "the diagonal is not positive in {rows}" + advice, rows)
    factored = plan.cholesky()
    if factored and factored.weakest(2)[0] > SINGULAR_EIGENVALUE:
        return factored
    raise IndefiniteError.of(name, "not positive definite in {rows}" + advice, _indefinite_rows(plan))


def _indefinite_rows(plan: Plan | DensePlan) -> Ints:
    """The smallest lift that makes the matrix definite leaves it nearly singular, in its most negative direction."""
    low, high = -13.0, -12.0
    while not plan.cholesky(10**high * plan.diagonal) and high < 100:
        low, high = high, high + 4
    for _ in range(8 if high > -12 else 0):
        middle = (low + high) / 2
        low, high = (low, middle) if plan.cholesky(10**middle * plan.diagonal) else (middle, high)
    factored = plan.cholesky(10**high * plan.diagonal)
    return concerned(factored.weakest(20)[1]) if factored else np.arange(len(plan.diagonal))


def null_space(matrix: Any, design: Any = None, whole: bool = True) -> Floats | None:
    """Orthonormal rows that span the null space of a matrix with a diagonal of ones and zeros. None if indefinite.

    Where it is AᵀA, giving A tells a singular value of 1e-12 from zero. Unless `whole`, a few rows may stand for all.
    """
    plan, n = _plan(matrix), matrix.shape[0]
    lifted = plan.cholesky(1e-13) or plan.cholesky(1e-11)
    if lifted is None:
        return None
    rng, count = np.random.default_rng(0), min(n, 8)
    while True:
        basis = rng.standard_normal((n, count))
        for _ in range(6):
            # As a correction, so that the factor's own rounding error does not limit the result.
            image = matrix @ basis if design is None else design.T @ (design @ basis)
            basis = np.linalg.qr(basis - lifted.solve(image.T).T if count < n else basis)[0]
        if design is None:
            squares, mixtures = np.linalg.eigh(basis.T @ (matrix @ basis))
            null = mixtures.T[squares < SINGULAR_EIGENVALUE] @ basis.T
        else:
            image = np.linalg.qr(np.r_[design @ basis, np.zeros((count, count))], mode="r")
            _, singular, mixtures = np.linalg.svd(image)
            squares, null = singular**2, mixtures[singular < 1e-13] @ basis.T
        if count == n or np.sort(squares)[-2] > 1e-10 or (len(null) and not whole):
            return null
        if 2 * count * n > LARGEST_FILL // 2:
            raise UndeterminedError.of(
                f"the rank defect is too large to hold in memory, at {count:,} or more. Adjust the parts separately. "
                "It concerns {columns}",
                concerned(basis.T),
            )
        count = min(n, 2 * count)


def semidefinite_root(name: str, matrix: Any) -> Any:
    """Rows E with EᵀE = matrix, as many as its rank."""
    diagonal = matrix.diagonal()
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    used = np.flatnonzero(abs(matrix).sum(1))
    unit = scipy.sparse.diags_array(1 / scale[used])
    scaled = (unit @ matrix[used][:, used] @ unit).tocsr()
    if not len(used):
        return matrix[used]
    null = null_space(scaled)
    if null is None:
        bad = np.flatnonzero(diagonal[used] <= 0)
        rows = used[bad if len(bad) else _indefinite_rows(_plan(scaled))]
        raise IndefiniteError.of(name, "not positive semidefinite in {rows}", rows)
    kept = np.delete(used, leading(null)) if len(null) else used
    factored, others = factor_definite(name, matrix[kept][:, kept]), np.setdiff1d(np.arange(len(scale)), kept)
    root = scipy.sparse.hstack([factored.root().T, factored.whiten(matrix[kept][:, others])], format="csr")
    return root[:, np.argsort(np.r_[kept, others])]
