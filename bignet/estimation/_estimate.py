"""The result of every method."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtrc

from bignet._jit import Floats
from bignet.estimation._cofactors import Cofactors
from bignet.estimation._errors import MatrixError
from bignet.estimation._fit import Fit
from bignet.estimation._prior import Prior, RootedPrior
from bignet.linalg.sparse_system import gram


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Statistics:
    vtpv: float
    redundancy: int

    @property
    def unit_weight_error(self) -> float | None:
        """μ = √(vᵀPv / r). None without redundancy."""
        return float(np.sqrt(self.vtpv / self.redundancy)) if self.redundancy else None

    @property
    def unit_weight_error_sd(self) -> float | None:
        """The uncertainty of μ itself, μ / √(2r)."""
        return float(np.sqrt(self.vtpv / 2) / self.redundancy) if self.redundancy else None

    @property
    def probability(self) -> float | None:
        """The chance of a vᵀPv this large, if the cofactors are the true covariances."""
        return float(chdtrc(self.redundancy, self.vtpv)) if self.redundancy else None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate(Statistics):
    """An adjustment. Cofactors and redundancy numbers are computed when they are first asked for.

    `controls` holds the relative discrepancy of each classical check; all should be near rounding error. `condition`
    is an estimate for the normal matrix scaled to a unit diagonal.
    """

    parameters: Floats
    residuals: Floats
    adjusted: Floats | None  # None where only misclosures of conditions were given
    correlates: Floats | None
    parameter_cofactors: Cofactors
    adjusted_cofactors: Cofactors
    residual_cofactors: Cofactors
    controls: dict[str, float]
    defect: int
    solver: str
    condition: float
    iterations: int = 1
    _redundancy_numbers: Callable[[], Floats]
    _fit: Callable[[], Fit]
    _design: Any = None  # of a parametric adjustment, not whitened
    _systematic: int = 0

    @cached_property
    def redundancy_numbers(self) -> Floats:
        """The diagonal of QvP: each observation's share of the redundancy."""
        return self._redundancy_numbers()

    def as_prior(self) -> Prior:
        """All that later work needs of this adjustment: `parametric(..., prior=estimate.as_prior())`."""
        fit = self._fit()
        if len(fit.settings.constraints.values):
            cause = "an exact constraint has no information matrix; adjust without it, and impose it in the last step"
            raise MatrixError.of("estimate", cause)
        return RootedPrior(self.parameters.copy(), gram(fit.design), self.vtpv, self.redundancy, fit.design, fit.rank)

    def __repr__(self) -> str:
        return (
            f"<bignet.estimation.Estimate: {len(self.residuals):,} observations, {len(self.parameters):,} parameters, "
            f"redundancy {self.redundancy:,}, vtpv {self.vtpv:.6g}>"
        )
