"""Geocentric baselines and positions."""

import numpy as np

from bignet._jit import Floats, Ints, kernel
from bignet.geodesy.space import Space
from bignet.models.geometry import Geometry, prefetch_ends, row, scaled, station_partials


def vector(space: Space, geometry: Geometry, ends: Ints, sight: Floats) -> tuple[Floats, Floats]:
    """A baseline if `ends` has two columns, and a position if it has one."""
    computed, partials = np.empty((len(ends), 3)), np.empty((len(ends), 3, ends.shape[1], 3))
    _vector(geometry, ends, sight, computed, partials)
    return computed, partials


@kernel
def _vector(geometry: Geometry, ends: Ints, sight: Floats, computed: Floats, partials: Floats) -> None:
    last = ends.shape[1] - 1
    for i in range(len(ends)):
        prefetch_ends(geometry, ends, i)
        for axis in range(3):
            computed[i, axis] = geometry.xyz[ends[i, last], axis] - last * geometry.xyz[ends[i, 0], axis]
        for end in range(last + 1):
            sign = 1.0 if end == last else -1.0
            antenna = scaled(sight[i, end], row(geometry.plumb, ends[i, end], 2))
            for axis in range(3):
                computed[i, axis] += sign * antenna[axis]
                gradient = sign * (axis == 0), sign * (axis == 1), sign * (axis == 2)
                station_partials(geometry, ends[i, end], gradient, antenna, partials[i, axis, end])
