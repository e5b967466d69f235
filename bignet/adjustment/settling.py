"""What had to be assumed before the first fit is worked out again from the adjusted coordinates.

That is the lines that weight models measure, and the heights that stations borrow from a neighbour. So a result depends
neither on its approximate coordinates nor on the order in which its campaigns came.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bignet._jit import Flags, Floats, Ints
from bignet._notices import warn
from bignet.cleaning.variance import AnyFit
from bignet.decisions.models import Places
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.geodesy.local_axes import frames_at
from bignet.linalg.graphs.connection import spread
from bignet.solving.start import placed_stations

ROUNDS = 8
_STRAIN = 2e-5  # the share of a line by which it may differ from the one that gave its sigma
_ROUNDING_M = 1e-7
_BORROWED_M = 1e-3  # changes a horizontal distance of 50 km by 0.008 mm


class Reworked(NamedTuple):
    problem: Problem  # with new places for its weight models
    xyz: Floats
    borrowers: Ints  # the stations that `xyz` puts at another height


def settled(fit: AnyFit) -> AnyFit:
    """The same fit if its assumptions hold, and otherwise one that is repeated until they do."""
    for _ in range(ROUNDS):
        if not (better := reworked(fit.problem, fit.unknowns, fit.estimate.xyz, everywhere=True)):
            return fit
        fit.estimate.xyz[better.borrowers] = better.xyz[better.borrowers]  # where the next fit begins
        fit = fit.again(better.problem)
    text = f"The sigmas of the weight models, or the borrowed heights, had not settled after {ROUNDS} adjustments."
    warn("assumptions_unsettled", text)
    return fit


def reworked(problem: Problem, unknowns: Unknowns, xyz: Floats, everywhere: bool = False) -> Reworked | None:
    """None if all that was assumed agrees with `xyz`. Unless `everywhere`, only what disagrees is changed."""
    xyz, borrowers = _with_borrowed_heights(problem, unknowns, xyz)
    if places := problem.places:
        placed = placed_stations(problem, unknowns)
        stale = _strained_stations(problem, places.xyz, xyz, placed) | (placed != places.placed)
        if stale.any():
            moved = np.where((stale | everywhere)[:, None], xyz, places.xyz)
            return Reworked(replace(problem, places=Places(moved, placed)), xyz, borrowers)
    return Reworked(problem, xyz, borrowers) if len(borrowers) else None


def _with_borrowed_heights(problem: Problem, unknowns: Unknowns, xyz: Floats) -> tuple[Floats, Ints]:
    """From the nearest station along observations whose height is given or estimated, and otherwise zero."""
    space, stations = problem.stated.space, problem.stated.stations
    lacking = np.isnan(stations.geodetic[:, 2]) & ~unknowns.observed[:, 2]
    rows = np.flatnonzero(lacking & unknowns.observed[:, 0])  # for the others no height is ever used
    if not len(rows) or not isinstance(space, Ellipsoid):
        return xyz, rows[:0]
    observations, geodetic = problem.tables.observations, space.to_geodetic(xyz)
    ends = observations.ends[observations.enabled]
    pairs = np.r_[ends[ends[:, 1] >= 0, :2], ends[ends[:, 2] >= 0, ::2]]
    height = np.where(lacking, np.nan, geodetic[:, 2])[:, None]
    spread(height, pairs, np.zeros((len(pairs), 1)))
    height = np.nan_to_num(height[:, 0])
    rows = rows[abs(height[rows] - geodetic[rows, 2]) > _BORROWED_M]
    geodetic[rows, 2], xyz = height[rows], xyz.copy()
    xyz[rows] = space.to_cartesian(geodetic[rows])
    return xyz, rows


def _strained_stations(problem: Problem, places: Floats, xyz: Floats, placed: Flags) -> Flags:
    """The ends of the lines that differ between the two. Those switched off count too, as their sigma is shown."""
    ends, found = problem.stated.observations.ends, np.zeros(len(xyz), np.bool_)
    motion, up = xyz - places, frames_at(problem.stated.space, xyz)[:, 2]
    found |= placed & (abs(motion).max(1) > 10.0)  # its axes have turned
    for end in (1, 2):
        a, b = ends[ends[:, end] >= 0][:, [0, end]].T
        line = xyz[b] - xyz[a]
        level = np.linalg.norm(np.cross(line, up[a]), axis=1)  # never longer than the line, and what centring acts on
        strained = np.linalg.norm(motion[b] - motion[a], axis=1) > _STRAIN * level + _ROUNDING_M
        strained &= placed[a] & placed[b]
        found[a[strained]] = found[b[strained]] = True
    return found
