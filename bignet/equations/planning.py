"""Giving planned observations the values that they would have without error."""

from dataclasses import replace

import numpy as np

from bignet._jit import Floats
from bignet.equations.unknowns import direction_sets
from bignet.models.geometry import Geometry
from bignet.models.registry import MODELS
from bignet.network.kinds import CODE, KINDS
from bignet.network.tables import Tables


def with_planned_values(tables: Tables, xyz: Floats, refraction: float, first: int, orientations: Floats) -> Tables:
    """For the observations from row `first` on. `orientations` are those of the sets before it, in arcseconds."""
    observations, geometry = tables.observations, Geometry.at(tables.space, xyz, tables.stations.geoid)
    values = observations.values.copy()
    for code in np.unique(observations.kind[first:]):
        kind, rows = KINDS[code], first + np.flatnonzero(observations.kind[first:] == code)
        sight = np.where(np.isnan(observations.sight[rows]), [0.0, 0.0, refraction], observations.sight[rows])
        computed = MODELS[kind.name](
            tables.space, geometry, np.ascontiguousarray(observations.ends[rows, : kind.ends]), sight
        )[0]
        values[rows, : kind.size] = np.degrees(computed) if kind.angular else computed
        if code == CODE["direction"]:
            zero = np.append(orientations, 0.0)[np.minimum(direction_sets(observations)[0][rows], len(orientations))]
            values[rows, 0] = (values[rows, 0] - zero / 3600) % 360
    return replace(tables, observations=replace(observations, values=values))
