"""Least-squares collocation: l = A x + s + noise.

With C = C_ss + C_noise = R Rᵀ, the trend comes from a QR of R⁻¹A, so no normal equations are formed. For a place with
covariances c to the data and trend row a, and with u = a − AᵀC⁻¹c, the field has the error variance
C(0) − |R⁻¹c|² + uᵀE u. The signal alone has the same with a = 0.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from bignet._jit import Floats
from bignet.estimation import _inputs as inputs
from bignet.estimation._cofactors import Cofactors
from bignet.estimation._covariance import Covariance, dense_covariances, neighbours, sparse_covariances
from bignet.estimation._definite import factor_definite
from bignet.estimation._errors import IndefiniteError, MatrixError, ShapeError, UndeterminedError
from bignet.estimation._estimate import Statistics
from bignet.estimation._fit import Settings, fit
from bignet.estimation._trend import Trend, as_points
from bignet.linalg.sparse_system import Factored

MOST_DENSE_POINTS = 10_000  # 0.8 GB a matrix
MOST_COVARIANCES = 60_000_000
_ENTRIES_AT_ONCE = 8_000_000
_MOST_JOINT = 5_000
_ADVICE = ". Points that coincide, or lie close under a smooth function, need some noise"


@dataclass(frozen=True, eq=False)
class Prediction:
    """The field (trend and signal) and the signal alone, with the standard deviations of their errors."""

    values: Floats
    sd: Floats | None
    signal: Floats
    signal_sd: Floats | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Collocation(Statistics):
    """`parameters` are those of the trend. `residuals` are the filtered values less the observed: minus the noise."""

    covariance: Covariance
    parameters: Floats
    parameter_cofactors: Cofactors
    signal: Floats
    residuals: Floats
    adjusted: Floats
    controls: dict[str, float]
    _tree: KDTree
    _trend: Trend
    _factored: Factored
    _weights: Floats  # C⁻¹(l − A x)
    _solved_design: Floats  # C⁻¹A

    def predict(self, points: Any, *, trend: Any = None, errors: bool = True) -> Prediction:
        """At any points; at those of the data this is filtering. `trend` is their design, if the data had its own."""
        points = as_points(points, self._tree.m)
        design = self._trend.at(points, trend)
        signal, variances = np.empty(len(points)), np.empty((2, len(points)))
        order = KDTree(points).indices if len(points) else np.zeros(0, np.int64)  # neighbours share their work
        step = int(_ENTRIES_AT_ONCE / neighbours(self._tree, self.covariance.support)) + 1
        for rows in np.split(order, range(step, len(order), step)):
            cross = sparse_covariances(self.covariance, points[rows], self._tree)
            signal[rows] = cross @ self._weights
            if errors:
                own, carried = (
                    self.covariance.variance - self._factored.diagonal_of(cross, cross),
                    cross @ self._solved_design,
                )
                for k, left in enumerate((design[rows] - carried, carried)):
                    variances[k, rows] = own + np.einsum("ij,ij->i", left @ self._trend_cofactors, left)
        sd, signal_sd = np.sqrt(np.maximum(variances, 0.0)) if errors else (None, None)
        return Prediction(design @ self.parameters + signal, sd, signal, signal_sd)

    def error_covariance(self, points: Any, *, trend: Any = None, signal_only: bool = False) -> Floats:
        """The dense joint covariance of the errors of the predicted field, or of the signal alone."""
        points = as_points(points, self._tree.m)
        if len(points) > _MOST_JOINT:
            raise ShapeError.of("points", f"{len(points):,} are too many for a dense matrix; predict gives variances")
        cross = sparse_covariances(self.covariance, points, self._tree)
        left = (0.0 if signal_only else self._trend.at(points, trend)) - cross @ self._solved_design
        prior = dense_covariances(self.covariance, points, points)
        return prior - self._factored.form(cross) + left @ self._trend_cofactors @ left.T

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """For each value, its prediction from all the others less itself, and the sd of that difference.

        Both are NaN for a value that the trend cannot do without.
        """
        each = scipy.sparse.eye_array(self._tree.n, format="csr")
        whole = self._factored.diagonal_of(each, each)
        weight = whole - np.einsum("ij,ij->i", self._solved_design @ self._trend_cofactors, self._solved_design)
        weight[weight < 1e-10 * whole] = np.nan
        return -self._weights / weight, 1 / np.sqrt(weight)

    @cached_property
    def _trend_cofactors(self) -> Floats:
        return self.parameter_cofactors.block()

    def __repr__(self) -> str:
        return f"<bignet.estimation.Collocation: {self._tree.n:,} points, {self.covariance}, vtpv {self.vtpv:.6g}>"


def collocate(points: Any, values: Any, covariance: Covariance, noise: Any, *, trend: Any = 0) -> Collocation:
    """`collocate(points, values, Covariance("wendland", 4e-4, 30e3), noise=1e-5).predict(elsewhere)`.

    `points` are Cartesian, in the unit of the function's length. `noise` is a variance, one for each value, or a
    covariance matrix. `trend` is None, the degree of a polynomial about the centroid, or a design matrix.
    """
    if not isinstance(covariance, Covariance):
        raise MatrixError.of("covariance", "must be a Covariance, such as fit_covariance gives first")
    points = as_points(points)
    values, model = inputs.vector("values", values, len(points)), Trend(trend, points)
    noise, tree = inputs.symmetric("noise", noise, len(points)), KDTree(points)
    _check_noise(noise)
    factored = factor_definite("signal and noise", _covariances(covariance, tree, noise), _ADVICE)
    whitened = scipy.sparse.csr_array(factored.whiten(model.design.T).T)
    try:
        found = fit(whitened, factored.whiten(values), Settings.of(whitened.shape[1], None, False, "qr"))
    except UndeterminedError as error:
        cause = "the points do not determine {columns} of the trend: they are too few, or on a line or plane"
        raise UndeterminedError.of(cause, error.columns) from None
    remainder = values - model.design @ found.solution
    weights = factored.solve(remainder)
    residuals = -(noise @ weights)
    return Collocation(
        covariance=covariance,
        parameters=found.solution,
        parameter_cofactors=found.cofactors,
        signal=remainder + residuals,
        residuals=residuals,
        adjusted=values + residuals,
        vtpv=float(found.residual @ found.residual),
        redundancy=len(values) - found.rank,
        controls=found.controls,
        _tree=tree,
        _trend=model,
        _factored=factored,
        _weights=weights,
        _solved_design=factored.solve(model.design.T).T,
    )


def _check_noise(noise: Any) -> None:
    """It may be singular, but the signal must not hide that it is indefinite."""
    diagonal = noise.diagonal()
    if (diagonal < 0).any():
        raise IndefiniteError.of("noise", "a negative variance in {rows}", np.flatnonzero(diagonal < 0))
    if noise.count_nonzero() > np.count_nonzero(diagonal):
        lift = 1e-9 * np.where(diagonal > 0, diagonal, diagonal.max() or 1e-100)
        factor_definite("noise", noise + scipy.sparse.diags_array(lift))


def _covariances(covariance: Covariance, tree: KDTree, noise: Any) -> Any:
    each = neighbours(tree, covariance.support)
    if tree.n <= MOST_DENSE_POINTS and each > tree.n / 8:
        matrix, noise = dense_covariances(covariance, tree.data, tree.data), noise.tocoo()
        matrix[noise.row, noise.col] += noise.data
        return matrix
    if each * tree.n > MOST_COVARIANCES:
        advice = "a compactly supported model, wendland or spherical" if covariance.support == np.inf else "less length"
        cause = (
            f"each of {tree.n:,} points is correlated with about {each:,.0f} others, which is too many; use {advice}"
        )
        raise MatrixError.of("covariance", cause)
    return sparse_covariances(covariance, tree.data, tree) + noise
