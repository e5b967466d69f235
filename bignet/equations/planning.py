"""Giving planned observations the values that they would have without error."""

from dataclasses import replace

import numpy as np

from bignet._jit import Floats
from bignet.equations.unknowns import direction_sets
from bignet.models.geometry import Geometry
from bignet.models.rates import RATE_AXIS, rate
from bignet.models.registry import MODELS
from bignet.motion.known import Motion, Visits
from bignet.network.kinds import CODE, KINDS
from bignet.network.tables import Tables


def with_planned_values(
    tables: Tables, xyz: Floats, refraction: float, first: int, orientations: Floats, velocity: Floats | None = None
) -> Tables:
    """For the observations from row `first` on. `orientations` are those of the sets before it, in arcseconds.

    `velocity` has the estimated velocities of the first stations, or NaN. They take the place of the given ones.
    """
    observations, geometry = tables.observations, Geometry.at(tables.space, xyz, tables.stations.geoid)
    values, ends, rates = observations.values.copy(), observations.ends, np.zeros_like(xyz)
    if motion := Motion.of(tables):
        given = tables.stations.velocity.copy()
        if velocity is not None:
            np.copyto(given[: len(velocity)], velocity, where=np.isfinite(velocity))
        visits = Visits(motion, tables, np.arange(first, len(observations)))
        geometry, ends = visits.geometry(geometry, motion.drifts(xyz, given)), visits.of
        rates = motion.velocities(xyz, given)
    for code in np.unique(observations.kind[first:]):
        kind, rows = KINDS[code], first + np.flatnonzero(observations.kind[first:] == code)
        sight = observations.sights(rows, refraction)
        computed = MODELS[kind.name](tables.space, geometry, np.ascontiguousarray(ends[rows, : kind.ends]), sight)[0]
        if RATE_AXIS[code] >= 0:
            computed = rate(RATE_AXIS[code], rates, observations.ends[rows, : kind.ends])
        values[rows, : kind.size] = np.degrees(computed) if kind.angular else computed
        if code == CODE["direction"]:
            zero = np.append(orientations, 0.0)[np.minimum(direction_sets(observations)[0][rows], len(orientations))]
            values[rows, 0] = (values[rows, 0] - zero / 3600) % 360
    return replace(tables, observations=replace(observations, values=values))
