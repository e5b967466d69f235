"""Damped Gauss-Newton iteration: linearise, solve for a step, take it or a part of it, and repeat.

The loop is the same in one process and in blocks. A `System` does the arithmetic.

On a plumbed sight or a tie of a millimetre, an observation's derivative turns within the noise. The linearisation then
lacks the curvature across the line, and whole steps overshoot for ever. So when short steps stop shrinking, the sum of
squares itself is minimised along them.
"""

from typing import NamedTuple, Protocol

import numpy as np

from bignet._errors import ConvergenceError, SingularError
from bignet._jit import Floats, over_ranges
from bignet.equations.unknowns import Columns, spread_step
from bignet.equations.whitened import Estimate
from bignet.geodesy.space import Space

LAST_STEP_M = 1e-4
LINEAR_STEP_M = 3.0  # turns a station's axes by 5e-7, which is all that a baseline or a rigid shift notices
RUNAWAY_M = 1e7
_ASTRAY_M = 1.0  # after a longer step, equations that were regular and turn singular are the steps' fault
_SOFT_ITERATIONS = 8
_HALVINGS = 12
_STALLED_M = 0.5  # longer steps are still finding the way
_STALLED_STEPS = 3
_AT_MINIMUM_M = 2e-5
_NO_GAIN = 1e-8  # in the sum of squares, for a step that is already short


class Linearised(NamedTuple):
    cost: float | None  # the sum of squares, if that of the whole network is known
    softened: bool  # some angles were so far off that they were given little weight


class Step(NamedTuple):
    longest_m: float
    is_last: bool  # it is so short that the linearisation holds at its end
    start: Estimate
    end: Estimate


class System(Protocol):
    """The equations of a network, and the estimate that they stand at."""

    def linearise(self, share: float, soften: bool, iteration: int) -> Linearised:
        """At this share of the last step from where that began, or at the start if there has been none."""

    def cost_at(self, estimate: Estimate) -> float:
        """Linearise there instead, and give the sum of squares."""

    def solve(self, iteration: int, may_be_astray: bool) -> Step | None:
        """If the equations are singular: None where they `may_be_astray`, and otherwise a `SingularError`."""

    def divergence(self, iterations: int) -> ConvergenceError:
        """The error that names what is still moving."""


def iterate(system: System, max_iterations: int) -> int:
    """Leaves the system at its solution, and returns the number of iterations."""
    here = system.linearise(0.0, soften=True, iteration=1)
    costs, longest_m, lengths = [here.cost], 0.0, list[float]()
    for iteration in range(1, max_iterations + 1):
        step = system.solve(iteration, may_be_astray=longest_m > _ASTRAY_M)
        if step is None or not step.longest_m < RUNAWAY_M:
            break
        if step.is_last and not here.softened:
            return iteration
        lengths = [] if here.softened else [*lengths, step.longest_m]
        if _has_stalled(lengths):
            return _minimise(system, step, iteration, max_iterations)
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


def _has_stalled(lengths: list[float]) -> bool:
    """The last few steps are short, and none is half as long as the shortest before them."""
    earlier, latest = lengths[:-_STALLED_STEPS], lengths[-_STALLED_STEPS:]
    return bool(earlier) and min(earlier) / 2 < min(latest) < _STALLED_M


def _minimise(system: System, step: Step, done: int, max_iterations: int) -> int:
    """Parallel tangents: the best point along each step, and then along the line from the point before last.

    On a quadratic that is conjugate gradients, so the few directions whose curvature is missing take as few rounds.
    """
    before, here, cost, iteration = None, step.start, system.cost_at(step.start), done
    for iteration in range(done + 1, max_iterations + 1):
        best, least = _along(system, here, step.end, cost)
        if before:
            best, least = _along(system, best, _between(best, before, -0.5), least)
        before, here, gain, cost = here, best, cost - least, system.cost_at(best)
        if not (found := system.solve(iteration, may_be_astray=True)):
            break
        step = found
        if step.is_last or step.longest_m < _AT_MINIMUM_M or (gain < _NO_GAIN and step.longest_m < 10 * LAST_STEP_M):
            return iteration
    raise system.divergence(iteration)


def _along(system: System, start: Estimate, end: Estimate, cost: float) -> tuple[Estimate, float]:
    """The least sum of squares on their line, from parabolas through three points of it."""

    def cost_of(share: float) -> float:
        try:
            return system.cost_at(_between(start, end, share))
        except SingularError:  # the ends of a line meet there
            return cost + 1

    costs, share = {0.0: cost}, 1.0
    for _ in range(_HALVINGS // 2):
        costs |= {own: cost_of(own) for own in (share, share / 2) if own not in costs}
        bend = costs[share] - 2 * costs[share / 2] + cost
        slope = 4 * costs[share / 2] - costs[share] - 3 * cost
        vertex = share * (
            float(np.clip(-slope / (4 * bend), -1, 8)) if bend > 0 else 4.0 if costs[share] < cost else 0.1
        )
        if abs(vertex) < 1e-6:
            break
        costs[vertex] = cost_of(vertex)
        if costs[vertex] < cost and 0.2 < abs(vertex / share) < 2:
            break
        share = vertex
    best = min(costs, key=costs.__getitem__)
    return _between(start, end, best), costs[best]


def _between(start: Estimate, end: Estimate, share: float) -> Estimate:
    return Estimate(start.xyz + share * (end.xyz - start.xyz), start.extra + share * (end.extra - start.extra))


def _cost_ceiling(costs: list[float | None]) -> float:
    """A step may raise the cost for a while, as in a curved valley, but not above that of the last three."""
    return max((cost for cost in costs[-3:] if cost is not None), default=np.inf) * 1.001 + 1


def advance(space: Space, start: Estimate, axes: Floats, columns: Columns, step: Floats) -> Estimate:
    """Take a step along the stations' local axes."""
    xyz = np.empty(start.xyz.shape)

    def move(first: int, stop: int) -> None:
        own = slice(first, stop)
        xyz[own] = start.xyz[own] + np.einsum("ni,nij->nj", spread_step(step, columns.station[own]), axes[own])

    over_ranges(len(xyz), move)
    # A step along the tangent leaves a held parallel, meridian or height by step² / 2R, so go back to it.
    count = (columns.station < 0) @ np.ones(3, np.int8)
    partly = np.flatnonzero((count > 0) & (count < 3))
    before, after = space.to_geodetic(start.xyz[partly]), space.to_geodetic(xyz[partly])
    xyz[partly] = space.to_cartesian(np.where(columns.station[partly][:, [1, 0, 2]] < 0, before, after))
    return Estimate(xyz, start.extra + spread_step(step, columns.extra))
