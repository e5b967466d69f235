"""What DynAdjust applies to a measurement before it adjusts. bignet's models have these effects in them instead."""

import numpy as np

from bignet._jit import Floats
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN, wrap
from bignet.geodesy.space import Space
from bignet.models.geometry import Geometry
from bignet.models.registry import MODELS
from bignet.network.kinds import CODE, KINDS
from bignet.network.tables import Stations

# The sign of the deflection's effect in the listing.
_DEFLECTED = dict.fromkeys(("angle", "azimuth", "vertical_angle", "astronomic_latitude", "astronomic_longitude"), 1)
_DEFLECTED["zenith"] = -1
_ARCS = ("ellipsoid_distance", "sea_level_distance")


class Reductions:
    def __init__(self, space: Space, stations: Stations, xyz: Floats) -> None:
        self._space, self._geoid = space, np.nan_to_num(stations.geoid)
        self._plumb = Geometry.at(space, xyz, stations.geoid)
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
