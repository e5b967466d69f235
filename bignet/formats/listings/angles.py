"""DynAdjust adjusts a set of directions as the angles between successive ones, and lists the figures of those."""

from dataclasses import replace

import numpy as np

from bignet._jit import Floats, Ints
from bignet._progress import Phases
from bignet.equations.unknowns import Unknowns
from bignet.network.kinds import CODE
from bignet.network.tables import Observations
from bignet.results.state import State
from bignet.solving.local_fit import Start, fit_locally

_WEIGHTLESS = 1e6  # times its sigma, so that an angle changes no figure by more than 1e-12 of itself


def as_angles(own: Observations, earlier: Ints, later: Ints) -> Observations:
    """Clockwise from each earlier direction to the later one."""
    angles = own.take(later)
    ends = np.column_stack([own.ends[later, :2], own.ends[earlier, 1]])
    values = (angles.values - own.values[earlier]) % 360
    kind = np.full_like(angles.kind, CODE["angle"])
    return replace(angles, kind=kind, ends=ends, values=values, sigma=np.hypot(angles.sigma, own.sigma[earlier]))


def adjusted_sigmas(state: State, angles: Observations) -> Floats:
    """A priori, in arcseconds.

    They need the covariance between two targets, which the adjustment had no use for. So the network is fitted once
    more, from its solution, with the angles as further observations of no weight.
    """
    sigma, rows = np.zeros(len(angles)), np.flatnonzero(angles.ends[:, 1] != angles.ends[:, 2])
    if not len(rows):
        return sigma
    added, tables = angles.take(rows), state.tables
    observations = Observations.concatenate([tables.observations, replace(added, sigma=added.sigma * _WEIGHTLESS)])
    problem = replace(state.problem, stated=replace(tables, observations=observations), decisions=())
    unknowns = replace(Unknowns.of(problem), velocities=state.unknowns.velocities)  # the angles must add none
    fit = fit_locally(problem, unknowns, Start(state.estimate.xyz), Phases())
    sigma[rows] = fit.figures.rows.sigma_adjusted[-len(rows) :]
    return sigma
