"""A better start for a large network that has changed in a few places.

From the old solution, the first step strains the short lines near each change, and so the whole network would be
factored twice. Adjusting the neighbourhoods of the changes first, with all else held, mostly spares that. It gives only
starting values: the solution and its figures come from the whole network as ever.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bignet._errors import AdjustmentError
from bignet._jit import Flags, Floats, Ints
from bignet._progress import Phases
from bignet.equations.excerpt import cut_out, touching, whole_clusters
from bignet.equations.problem import Problem
from bignet.equations.unknowns import Unknowns
from bignet.equations.whitened import Equations
from bignet.linalg.backend import choose_backend
from bignet.models.geometry import Geometry
from bignet.motion.known import is_moving
from bignet.network.kinds import per_kind
from bignet.network.tables import Tables
from bignet.solving.hints import per_station
from bignet.solving.iteration import iterate
from bignet.solving.local_system import LocalSystem
from bignet.solving.solver import Solver

_LARGE_NETWORK = 200_000  # observations; a smaller one is factored too quickly for this to pay
_LARGEST_SHARE = 0.15  # of the observations, that the neighbourhoods may have
_RINGS = 2
_HUB_OBSERVATIONS = 60  # a station with more hardly moves, and its neighbours are not near each other
_ITERATIONS = 6


def head_start(problem: Problem, unknowns: Unknowns, xyz: Floats, changed: Flags) -> Floats:
    """`xyz`, adjusted near the observations that have `changed`. It stays as it is where that would fail or not pay."""
    tables, observations = problem.tables, problem.tables.observations
    is_plain = not (problem.is_free or problem.priors or unknowns.parameters.labels or unknowns.velocities)
    if len(observations) < _LARGE_NETWORK or not is_plain or is_moving(tables):
        return xyz
    if per_kind("linear")[observations.kind].all() or not (near := _neighbourhoods(tables, unknowns, changed)):
        return xyz
    rows, is_inner = near
    piece, stations = cut_out(tables, rows)
    piece = replace(piece, stations=replace(piece.stations, held=piece.stations.held | ~is_inner[stations, None]))
    found = xyz.copy()
    with suppress(AdjustmentError):
        found[stations] = _adjusted(Problem(piece, (), problem.options), xyz[stations])
    return found


def _neighbourhoods(tables: Tables, unknowns: Unknowns, chosen: Flags) -> tuple[Ints, Flags] | None:
    """The observations of the stations that are near the chosen ones, and those stations. None if they are too many."""
    observations, count = tables.observations, len(tables.stations)
    ends, enabled = observations.ends, observations.enabled
    is_hub = per_station(ends, count) > _HUB_OBSERVATIONS
    is_inner = np.zeros(count + 1, np.bool_)  # the last is for the end -1
    for _ in range(_RINGS + 1):
        if not 0 < np.count_nonzero(chosen) <= _LARGEST_SHARE * len(observations):
            return None
        is_inner[ends[chosen]] = True
        is_inner[:-1] &= ~is_hub
        chosen = touching(tables, np.flatnonzero(is_inner[:-1])) & enabled
    # A set of directions comes whole, as the others in it orient those that are chosen.
    is_set = np.zeros(len(unknowns.set_used) + 1, np.bool_)
    is_set[unknowns.set_of[chosen]] = True
    is_set[-1] = False
    rows = whole_clusters(tables, chosen | is_set[unknowns.set_of] & enabled, only_enabled=True)
    return (rows, is_inner[:-1]) if 0 < len(rows) <= _LARGEST_SHARE * len(observations) else None


def _adjusted(piece: Problem, xyz: Floats) -> Floats:
    backend, phases = choose_backend(), Phases()
    equations = Equations(piece, Unknowns.of(piece), backend)
    geometry = Geometry.at(piece.tables.space, xyz, piece.tables.stations.geoid)
    solver = Solver(equations, backend, None, phases)
    system = LocalSystem(solver, equations.first_estimate(geometry), geometry, phases, False, None, is_near=True)
    iterate(system, _ITERATIONS)
    return system.converged().estimate.xyz
