"""Factoring a whitened design by Cholesky or QR, and telling a rank defect from mere ill conditioning."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from bignet._jit import Floats
from bignet.estimation._definite import concerned, leading, null_space
from bignet.estimation._errors import UndeterminedError
from bignet.linalg import qr
from bignet.linalg.conditioning import SINGULAR_EIGENVALUE
from bignet.linalg.row_elimination import row_sizes, scale_rows
from bignet.linalg.sparse_system import Factored, Plan, gram, ones_like

_QR_FROM_CONDITION = 1e8  # beyond it Cholesky's cofactors keep fewer than eight digits
_QR_TO_CONDITION = SINGULAR_EIGENVALUE**-2


class Factorisation(NamedTuple):
    """Where the design has a `null` space, one column is held for each of its rows."""

    factored: Factored
    solution: Floats
    solver: str
    condition: float
    null: Floats


class Deficient(Exception):
    """The design has dependent columns. `null` has some or all of the directions, scaled to compare their entries."""

    def __init__(self, null: Floats) -> None:
        self.null = null


def factorise(design: Any, right: Floats, solver: str, allow_defect: bool = False) -> Factorisation:
    pattern = gram(ones_like(design))
    plan = Plan(pattern) if solver == "qr" else Plan(gram(design), pattern)
    null, hold = np.empty((0, design.shape[1])), np.zeros(design.shape[1])

    def attempt(method: str) -> Factorisation | None:
        if method == "qr":
            found = plan.qr(design, right)
        else:
            cholesky = plan.cholesky(hold**2)
            found = (cholesky, cholesky.solve(design.T @ right)) if cholesky else None
        eigenvalue = found[0].weakest()[0] if found else 0.0
        return Factorisation(*found, method, max(1 / eigenvalue, 1.0), null) if found and eigenvalue > 0 else None

    def within(limit: float) -> bool:
        return best is not None and best.condition < limit

    first = "qr" if solver == "qr" else "cholesky"
    best = attempt(first)
    if not within(1 / SINGULAR_EIGENVALUE):
        directions, scale = _null_space(design, allow_defect)
        if len(directions):
            if not allow_defect:
                raise Deficient(directions)
            null, held, norm = directions / scale, leading(directions), np.sqrt((design * design).sum(0))
            hold[held] = np.where(norm > 0, norm, norm.max() or 1.0)[held]
            design = scipy.sparse.vstack([design, scipy.sparse.diags_array(hold, format="csr")[held]], format="csr")
            right = np.r_[right, np.zeros(len(held))]
            best = attempt(first)
    # Without a library for QR, Cholesky serves for as long as it can. After that QR says what to install.
    if solver == "auto" and not within(_QR_FROM_CONDITION if qr.available(*design.shape) else 1 / SINGULAR_EIGENVALUE):
        best = attempt("qr")
    if best is None or not within(_QR_TO_CONDITION if best.solver == "qr" else 1 / SINGULAR_EIGENVALUE):
        advice = 'Use solver="qr"' if solver == "cholesky" else "Narrow the range of the weights"
        weak = best.factored if best else plan.cholesky(1e-11 * plan.diagonal) if first == "cholesky" else None
        raise UndeterminedError.of(
            f"the equations have full rank, but are too ill-conditioned to keep three digits. {advice}",
            concerned(weak.weakest()[1]) if weak else (),
        )
    return best._replace(solution=_refined(best.factored, design, right, best.solution))


def _null_space(design: Any, whole: bool) -> tuple[Floats, Floats]:
    """Rank does not depend on weights or units, so it is judged without them. Also returns the column scales."""
    even = scale_rows(1 / row_sizes(design), design)
    scale = np.sqrt((even * even).sum(0))
    scale[scale == 0] = 1.0
    even.data /= scale[even.indices]
    null = null_space(gram(even), even, whole)
    return np.empty((0, len(scale))) if null is None else null, scale


def _refined(factored: Factored, design: Any, right: Floats, solution: Floats) -> Floats:
    """Corrected from its own residuals, for as long as the corrections shrink."""

    def correction(solution: Floats) -> Floats:
        return factored.solve(design.T @ (right - design @ solution))

    step = correction(solution)
    for _ in range(3):
        following = correction(solution + step)
        if not factored.diagonal @ following**2 < factored.diagonal @ step**2 / 16:
            break
        solution, step = solution + step, following
    return solution
