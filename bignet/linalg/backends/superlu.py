"""The SuperLU back end, which needs only SciPy.

Without pivoting, the LU factors of a positive definite matrix are L and D Lᵀ, so its Cholesky factor is L √D.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import spilu, splu

from bignet._jit import Floats, Ints
from bignet._memory import require_memory
from bignet.linalg import symbolic
from bignet.linalg.dense import single_threaded_blas
from bignet.linalg.factor import Factor
from bignet.linalg.normal import LowerPattern, lower_triangle

_NO_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True, "Equil": False}}


def order(graph: LowerPattern) -> Ints:
    """A fill-reducing order, by multiple minimum degree."""
    matrix = graph.symmetric(np.ones(len(graph.rows)))
    degree = np.diff(matrix.indptr)
    matrix.setdiag(2.0 * degree)
    # Minimum degree takes quadratic time on hubs, which belong last anyway.
    is_hub = degree > 10 * np.sqrt(graph.order)
    chosen = np.flatnonzero(~is_hub)
    if len(chosen):
        # SciPy offers the ordering only with a factorisation, so ask for one that drops everything.
        dropped = spilu(matrix[chosen][:, chosen], 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", **_NO_PIVOTING)
        chosen = chosen[np.argsort(dropped.perm_c)]
    chosen = np.r_[chosen, np.flatnonzero(is_hub)]
    return chosen[symbolic.postorder(lower_triangle(matrix[chosen][:, chosen])[0])].astype(np.int32)


def analyse(pattern: LowerPattern) -> Callable[[Floats], Factor | None]:
    supernodes = symbolic.analyse(pattern)
    # L and U inside SuperLU, a copy of each with its indices, and the supernodes.
    require_memory(48 * supernodes.value_start[-1], "SuperLU's factor, three times CHOLMOD's,")

    def factorise(values: Floats) -> Factor | None:
        try:
            with single_threaded_blas():
                lu = splu(pattern.symmetric(values), permc_spec="NATURAL", **_NO_PIVOTING)
        except RuntimeError as error:
            if "singular" in str(error):
                return None
            raise MemoryError(f"SuperLU could not allocate the factor: {error}") from error
        pivots = lu.U.diagonal()
        # SuperLU leaves the diagonal only where it meets a zero there.
        if not (pivots > 0).all() or (lu.perm_r != np.arange(pattern.order)).any():
            return None
        return symbolic.pack(supernodes, lu.L, np.sqrt(pivots))

    return factorise
