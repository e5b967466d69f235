"""Observation equations v = A x − l."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from bignet._jit import Floats
from bignet.estimation import _inputs as inputs
from bignet.estimation._cofactors import Cofactors, difference
from bignet.estimation._definite import factor_definite
from bignet.estimation._errors import ShapeError
from bignet.estimation._estimate import Estimate
from bignet.estimation._fit import Fit, Settings, fit
from bignet.estimation._prior import Prior, PriorRows
from bignet.linalg.sparse_system import Factored


class Weights(NamedTuple):
    """The cofactors of the observations, and their factor."""

    cofactors: Any
    factored: Factored

    @classmethod
    def of(cls, cofactors: Any, count: int) -> "Weights":
        if not count:
            raise ShapeError.of("observations", "there are none")
        matrix = inputs.symmetric("cofactors", cofactors, count)
        return cls(matrix, factor_definite("cofactors", matrix))


def parametric(
    design: Any,
    observations: Any,
    cofactors: Any = None,
    *,
    constraints: Any = None,
    free: Any = False,
    systematic: Any = None,
    prior: Prior | None = None,
    solver: str = "auto",
) -> Estimate:
    """`parametric(A, l, Q)` minimises vᵀQ⁻¹v for v = A x − l.

    `cofactors` is a matrix, a vector of variances or one variance. `constraints=(C, d)` imposes C x = d exactly.
    `free` resolves a rank defect by the smallest norm of all parameters (True) or of those listed. `systematic` has
    further columns, whose parameters follow the others. `prior` is earlier work on the first parameters. `solver` is
    "cholesky", "qr", or "auto", which takes QR where Cholesky would lose digits.
    """
    design = inputs.matrix("design", design)
    rows, columns = design.shape
    observed = inputs.vector("observations", observations, rows)
    if systematic is not None:
        effects = np.reshape(systematic, (-1, 1)) if np.ndim(systematic) == 1 else systematic
        design = scipy.sparse.hstack([design, inputs.matrix("systematic", effects, rows)], format="csr")
    more = design.shape[1] - columns
    settings, earlier = Settings.of(columns, constraints, free, solver, more), PriorRows.of(prior, design.shape[1])
    estimate = solve_parametric(design, observed, Weights.of(cofactors, rows), settings, earlier)
    return replace(estimate, _systematic=more)


def fit_with_prior(design: Any, right: Floats, settings: Settings, prior: PriorRows) -> Fit:
    if prior.rows.shape[0]:
        design = scipy.sparse.vstack([design, prior.rows], format="csr")
        right = np.r_[right, prior.rows @ prior.estimates]
    return fit(design, right, settings)


def solve_parametric(design: Any, observed: Floats, weights: Weights, settings: Settings, prior: PriorRows) -> Estimate:
    found = fit_with_prior(weights.factored.whiten(design), weights.factored.whiten(observed), settings, prior)
    adjusted = design @ found.solution
    adjusted_cofactors = Cofactors(len(observed), lambda: found.cofactors._mapped(design))
    return Estimate(
        parameters=found.solution,
        residuals=adjusted - observed,
        adjusted=adjusted,
        correlates=None,
        vtpv=float(found.residual @ found.residual) + prior.vtpv,
        redundancy=len(observed) + prior.count - found.rank,
        parameter_cofactors=found.cofactors,
        adjusted_cofactors=adjusted_cofactors,
        residual_cofactors=difference(weights.cofactors, adjusted_cofactors),
        controls=found.controls,
        defect=found.null.shape[1],
        solver=found.solver,
        condition=found.condition,
        _redundancy_numbers=lambda: 1 - found.cofactors._diagonal_of(design, weights.factored.solve_sparse(design)),
        _fit=lambda: found,
        _design=design,
    )


def propagate(functions: Any, cofactors: Any = None) -> Any:
    """F Q Fᵀ, sparse: the cofactors of functions F l of the observations, such as angles from directions."""
    rows = inputs.matrix("functions", functions)
    product = rows @ inputs.symmetric("cofactors", cofactors, rows.shape[1]) @ rows.T
    return ((product + product.T) / 2).tocsr()
