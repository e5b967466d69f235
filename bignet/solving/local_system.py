"""The equations of a whole network in one process, as the iteration drives them."""

from dataclasses import dataclass

import numpy as np

from bignet._errors import ConvergenceError
from bignet._jit import Floats
from bignet._progress import Phases
from bignet.equations.linearity import parameters_strained, strained
from bignet.equations.unknowns import spread_step
from bignet.equations.whitened import Estimate
from bignet.models.geometry import Geometry
from bignet.network.kinds import CODE
from bignet.solving.diagnosis import convergence_error, singular_error
from bignet.solving.iteration import LAST_STEP_M, LINEAR_STEP_M, RUNAWAY_M, Linearised, Step, advance
from bignet.solving.solver import Singular, Solver

_REUSE_FROM_UNKNOWNS = 30_000  # below this, factoring costs less than the extra iterations
_REUSE_BELOW_CONDITION = 1e10


@dataclass(frozen=True, eq=False)
class Converged:
    """The last linearisation, and the small step from there that gave `estimate`."""

    linearised_at: Estimate
    geometry: Geometry
    step: Floats
    estimate: Estimate
    residual: Floats  # whitened
    vtpv: float


class LocalSystem:
    def __init__(
        self,
        solver: Solver,
        start: Estimate,
        geometry: Geometry,
        phases: Phases,
        resumed: bool,
        offsets: Floats | None,
        is_near: bool = False,
    ) -> None:
        """`geometry` is that of `start`. If `resumed`, the solver's factor already belongs to it.

        `offsets` is filled at the start, as by `Equations.linearise`. A start that `is_near` solves a like problem.
        """
        self._solver, self._equations, self._phases = solver, solver.equations, phases
        self._at, self._geometry, self._offsets = start, geometry, offsets
        self._resumed, self._refactor, self._softened = resumed, not resumed, False
        self._is_linear, self._is_large_and_near = _is_linear(solver), is_near and _may_stop_unstrained(solver)
        self._step_sizes: list[float] = []
        self._step = np.zeros(solver.equations.columns.count)

    def linearise(self, share: float, soften: bool, iteration: int) -> Linearised:
        equations, tables, sizes = self._equations, self._equations.tables, self._step_sizes
        text = f"Iteration {iteration}" + (f", after a step of {sizes[-1]:.2g} m" if sizes else "")
        with self._phases("assemble", text if share in (0, 1) else ""):
            if sizes:
                self._refactor = share < 1 or self._softened or not self._is_old_factor_useful()
                self._resumed, self._offsets = False, None
                self._at = self._stepped(share)
                self._geometry = Geometry.at(tables.space, self._at.xyz, tables.stations.geoid)
            soften = soften and not self._resumed
            self._softened = equations.linearise(self._geometry, self._at.extra, soften, self._offsets)
            return Linearised(self._cost(), self._softened)

    def cost_at(self, estimate: Estimate) -> float:
        tables = self._equations.tables
        with self._phases("assemble"):
            self._at, self._geometry = estimate, Geometry.at(tables.space, estimate.xyz, tables.stations.geoid)
            self._refactor, self._softened = True, self._equations.linearise(self._geometry, estimate.extra)
            return self._cost()

    def _cost(self) -> float:
        equations, no_step = self._equations, np.zeros(self._equations.columns.count)
        squares = float(np.einsum("i,i", equations.misclosure, equations.misclosure))
        return squares + sum(each.vtpv(no_step) for each in equations.prior_terms)

    def solve(self, iteration: int, may_be_astray: bool) -> Step | None:
        equations, solver = self._equations, self._solver
        try:
            self._step = solver.step(self._geometry, self._refactor)
        except Singular as cause:
            if may_be_astray and not cause.by_weights:
                return None
            raise singular_error(equations, self._geometry, cause, solver.datum is not None) from None
        with self._phases("solve"):
            self._step_from, self._step_axes = self._at, self._geometry.axes
            longest_m = equations.longest_step(self._step)
            self._step_sizes.append(longest_m)
            self._whole_step = self._advanced(self._step) if longest_m < RUNAWAY_M else self._at
            return Step(longest_m, self._is_last(longest_m), self._at, self._whole_step)

    def divergence(self, iterations: int) -> ConvergenceError:
        moved = abs(spread_step(self._step, self._equations.columns.station)).sum(1)
        return convergence_error(self._equations, moved, iterations)

    def converged(self) -> Converged:
        residual, vtpv = self._equations.residuals(self._step)
        return Converged(self._at, self._geometry, self._step, self._whole_step, residual, vtpv)

    def _advanced(self, step: Floats) -> Estimate:
        return advance(self._equations.tables.space, self._step_from, self._step_axes, self._equations.columns, step)

    def _stepped(self, share: float) -> Estimate:
        return self._whole_step if share == 1 else self._advanced(self._step * share)

    def _is_last(self, longest_m: float) -> bool:
        """Precision comes from the factor, so that must be of this very linearisation."""
        is_linear = (self._is_linear or self._resumed or self._is_large_and_near) and not self._equations.follows_model
        allowed_m = LINEAR_STEP_M if is_linear else LAST_STEP_M
        if not (self._refactor or self._resumed) or not longest_m < allowed_m:
            return False
        if parameters_strained(self._equations.unknowns, self._whole_step.extra - self._at.extra):
            return False
        motion, up = self._whole_step.xyz - self._at.xyz, self._geometry.axes[:, 2]
        return not strained(self._equations.tables.observations, self._at.xyz, up, motion).any()

    def _is_old_factor_useful(self) -> bool:
        """Whether the next step will still be too long to be the last, while the old factor is near enough to help."""
        is_large = self._equations.columns.count >= _REUSE_FROM_UNKNOWNS
        needs_few_steps = self._is_linear or self._is_large_and_near
        if not is_large or needs_few_steps or not self._solver.condition < _REUSE_BELOW_CONDITION:
            return False
        if self._solver.is_quick_to_factor():
            return False
        *earlier, last = self._step_sizes
        return 0.05 < last < (min(10.0, 0.2 * earlier[-1]) if earlier else 10.0)


def _may_stop_unstrained(solver: Solver) -> bool:
    """A fit from an earlier solution may end as an update does: once no observation is strained."""
    equations = solver.equations
    is_plain = not (
        solver.datum or equations.problem.priors or equations.unknowns.parameters.labels or equations.moving
    )
    is_partly_held = (equations.unknowns.free.sum(1) % 3).any()
    return bool(is_plain and not is_partly_held and equations.columns.count >= _REUSE_FROM_UNKNOWNS)


def _is_linear(solver: Solver) -> bool:
    """Only vectors, between stations that are wholly free or wholly held."""
    equations = solver.equations
    only_vectors = np.isin(equations.tables.observations.kind, [CODE["gnss"], CODE["position"]]).all()
    partly_held = (equations.unknowns.free.sum(1) % 3).any()
    return bool(only_vectors and not partly_held and not solver.datum and not equations.problem.priors)
