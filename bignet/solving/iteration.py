"""Damped Gauss-Newton iteration: linearise, solve for a step, take it or a part of it, and repeat.

The loop is the same in one process and in blocks. A `System` does the arithmetic.
"""

from typing import NamedTuple, Protocol

import numpy as np

from bignet._errors import ConvergenceError
from bignet._jit import Floats
from bignet.equations.unknowns import Columns, spread_step
from bignet.equations.whitened import Estimate
from bignet.geodesy.space import Space

LAST_STEP_M = 1e-4
LINEAR_STEP_M = 3.0  # turns a station's axes by 5e-7, which is all that a baseline or a rigid shift notices
RUNAWAY_M = 1e7
_ASTRAY_M = 1.0  # after a longer step, equations that were regular and turn singular are the steps' fault
_SOFT_ITERATIONS = 8
_HALVINGS = 12


class Linearised(NamedTuple):
    cost: float | None  # the sum of squares, if that of the whole network is known
    softened: bool  # some angles were so far off that they were given little weight


class Step(NamedTuple):
    longest_m: float
    is_last: bool  # it is so short that the linearisation holds at its end


class System(Protocol):
    """The equations of a network, and the estimate that they stand at."""

    def linearise(self, share: float, soften: bool, iteration: int) -> Linearised:
        """At this share of the last step from where that began, or at the start if there has been none."""

    def solve(self, iteration: int, may_be_astray: bool) -> Step | None:
        """If the equations are singular: None where they `may_be_astray`, and otherwise a `SingularError`."""

    def divergence(self, iterations: int) -> ConvergenceError:
        """The error that names what is still moving."""


def iterate(system: System, max_iterations: int) -> int:
    """Leaves the system at its solution, and returns the number of iterations."""
    here = system.linearise(0.0, soften=True, iteration=1)
    costs, longest_m = [here.cost], 0.0
    for iteration in range(1, max_iterations + 1):
        step = system.solve(iteration, may_be_astray=longest_m > _ASTRAY_M)
        if step is None or not step.longest_m < RUNAWAY_M:
            break
        if step.is_last and not here.softened:
            return iteration
        longest_m, was_softened = max(longest_m, step.longest_m), here.softened
        soften = was_softened and iteration < _SOFT_ITERATIONS and step.longest_m > LAST_STEP_M
        # Costs with and without softening cannot be compared, and rounding rules those of a tiny step.
        ceiling = np.inf if was_softened or step.longest_m < 10 * LAST_STEP_M else _cost_ceiling(costs)
        for halvings in range(_HALVINGS):
            here = system.linearise(0.5**halvings, soften, iteration + 1)
            if here.cost is None or here.cost <= ceiling:
                break
        costs = [here.cost] if was_softened else [*costs, here.cost]
    raise system.divergence(iteration)


def _cost_ceiling(costs: list[float | None]) -> float:
    """A step may raise the cost for a while, as in a curved valley, but not above that of the last three."""
    return max((cost for cost in costs[-3:] if cost is not None), default=np.inf) * 1.001 + 1


def advance(space: Space, start: Estimate, axes: Floats, columns: Columns, step: Floats) -> Estimate:
    """Take a step along the stations' local axes."""
    xyz = start.xyz + np.einsum("ni,nij->nj", spread_step(step, columns.station), axes)
    # A step along the tangent leaves a held parallel, meridian or height by step² / 2R, so go back to it.
    count = (columns.station < 0) @ np.ones(3, np.int8)
    partly = np.flatnonzero((count > 0) & (count < 3))
    before, after = space.to_geodetic(start.xyz[partly]), space.to_geodetic(xyz[partly])
    xyz[partly] = space.to_cartesian(np.where(columns.station[partly][:, [1, 0, 2]] < 0, before, after))
    return Estimate(xyz, start.extra + spread_step(step, columns.extra))
