"""What DynAdjust applies to a measurement before it adjusts. bignet's models have these effects in them instead."""

import numpy as np

from bignet._jit import Floats
from bignet.equations.moving import Tracks
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN, wrap
from bignet.models.geometry import Geometry
from bignet.models.registry import MODELS
from bignet.motion.known import visits_of
from bignet.network.kinds import CODE, KINDS
from bignet.results.state import State

# The sign of the deflection's effect in the listing.
_DEFLECTED = dict.fromkeys(("angle", "azimuth", "vertical_angle", "astronomic_latitude", "astronomic_longitude"), 1)
_DEFLECTED["zenith"] = -1
_ARCS = ("ellipsoid_distance", "sea_level_distance")


class Reductions:
    """`ends` are those to give to `of`. In a moving network they name a station at the date of the observation."""

    def __init__(self, state: State) -> None:
        tables, xyz = state.tables, state.estimate.xyz
        space, geoid, self.ends = tables.space, tables.stations.geoid, tables.observations.ends
        if (tracks := Tracks(tables, state.unknowns, xyz, state.estimate.extra)).motion:
            used = np.flatnonzero(tables.observations.enabled)
            station, epoch, self.ends = visits_of(tables.observations, used, len(xyz))
            xyz, geoid = tracks.at(station, epoch), geoid[station]
        self._space, self._geoid = space, np.nan_to_num(geoid)
        self._plumb = Geometry.at(space, xyz, geoid)
        self._normal = Geometry.at(space, xyz, self._geoid * [1, 0, 0]) if self._geoid[:, 1:].any() else self._plumb

    def of(self, kind: np.ndarray, ends: np.ndarray, sight: Floats) -> Floats:
        """In metres or arcseconds."""
        found, height = np.zeros(len(kind)), self._geoid[:, 0]

        def computed(name: str, geometry: Geometry, rows: np.ndarray) -> Floats:
            own = np.ascontiguousarray(ends[rows, : KINDS[CODE[name]].ends])
            # Tilting the tripod and the target is no part of the deflection's effect on a vertical angle.
            heights = np.nan_to_num(sight[rows]) * (name not in ("zenith", "vertical_angle"))
            return MODELS[name](self._space, geometry, own, heights)[0][:, 0]

        for code in np.unique(kind):
            name, rows = KINDS[code].name, np.flatnonzero(kind == code)
            if name == "height":
                found[rows] = height[ends[rows, 0]]
            elif name == "level":
                found[rows] = height[ends[rows, 1]] - height[ends[rows, 0]]
            elif name in _ARCS:
                found[rows] = computed("chord_distance", self._plumb, rows) - computed(name, self._plumb, rows)
            elif name in _DEFLECTED and self._normal is not self._plumb:
                effect = wrap(computed(name, self._plumb, rows) - computed(name, self._normal, rows))
                found[rows] = _DEFLECTED[name] * effect * ARCSECONDS_PER_RADIAN
        return found
