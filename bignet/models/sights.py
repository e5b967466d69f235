"""What a levelled instrument measures along a line of sight."""

import math

import numpy as np

from bignet._jit import Floats, Ints, kernel
from bignet.geodesy.ellipsoid import MEAN_RADIUS_M
from bignet.geodesy.space import Space
from bignet.models.geometry import Geometry, between, dot, plus, prefetch_ends, row, scaled, station_partials

SLOPE, HORIZONTAL, AZIMUTH, ZENITH = range(4)
_SHORTEST_M = 1e-6  # a shorter line has no direction, and gets NaN


def measure(quantity: int, space: Space, geometry: Geometry, ends: Ints, sight: Floats) -> tuple[Floats, Floats]:
    computed, partials = np.empty((len(ends), 1)), np.empty((len(ends), 1, 2, 3))
    _measure(quantity, MEAN_RADIUS_M, geometry, ends, sight, computed, partials)
    return computed, partials


def angle(space: Space, geometry: Geometry, ends: Ints, sight: Floats) -> tuple[Floats, Floats]:
    """Clockwise from `back` to `to`. The target height is that of `to`."""
    ahead, to_ahead = measure(AZIMUTH, space, geometry, ends, sight)
    behind, to_behind = measure(AZIMUTH, space, geometry, np.ascontiguousarray(ends[:, ::2]), sight * [1.0, 0.0, 0.0])
    to_ahead[:, :, 0] -= to_behind[:, :, 0]
    return ahead - behind, np.concatenate([to_ahead, -to_behind[:, :, 1:]], axis=2)


def vertical_angle(space: Space, geometry: Geometry, ends: Ints, sight: Floats) -> tuple[Floats, Floats]:
    zenith, partials = measure(ZENITH, space, geometry, ends, sight)
    return np.pi / 2 - zenith, -partials


def geodetic_azimuth(space: Space, geometry: Geometry, ends: Ints, sight: Floats) -> tuple[Floats, Floats]:
    """Of the normal section: what an instrument levelled to the ellipsoid would measure."""
    undeflected = Geometry.at(space, geometry.xyz[ends.ravel()], np.zeros((ends.size, 3)))
    return measure(AZIMUTH, space, undeflected, np.arange(ends.size, dtype=ends.dtype).reshape(ends.shape), sight)


@kernel
def _measure(
    quantity: int, radius: float, geometry: Geometry, ends: Ints, sight: Floats, computed: Floats, partials: Floats
) -> None:
    for i in range(len(ends)):
        prefetch_ends(geometry, ends, i)
        a, b = ends[i, 0], ends[i, 1]
        east, north, up = row(geometry.plumb, a, 0), row(geometry.plumb, a, 1), row(geometry.plumb, a, 2)
        pole = scaled(sight[i, 1], row(geometry.plumb, b, 2))
        reach = plus(between(geometry.xyz, a, b), pole)  # from the instrument's mark to the target
        e, n, u = dot(east, reach), dot(north, reach), dot(up, reach) - sight[i, 0]
        flat = math.sqrt(e * e + n * n)
        slope = math.sqrt(e * e + n * n + u * u)
        if (slope if quantity == SLOPE else flat) < _SHORTEST_M:
            flat = slope = np.nan
        if quantity == SLOPE:
            value, local = slope, (e / slope, n / slope, u / slope)
        elif quantity == HORIZONTAL:
            value, local = flat, (e / flat, n / flat, 0.0)
        elif quantity == AZIMUTH:
            value, local = math.atan2(e, n), (n / flat**2, -e / flat**2, 0.0)
        else:
            bend = sight[i, 2] / (2 * radius)  # the target seems higher by 2.1″ a kilometre when k is 0.13
            outward = (u / slope**2 - bend) / flat
            value, local = math.atan2(flat, u) - bend * flat, (e * outward, n * outward, -flat / slope**2)
        computed[i, 0] = value
        gradient = plus(plus(scaled(local[0], east), scaled(local[1], north)), scaled(local[2], up))
        # To the instrument, moving with its whole horizon is the same as the target moving the opposite way.
        station_partials(geometry, a, scaled(-1.0, gradient), reach, partials[i, 0, 0])
        station_partials(geometry, b, gradient, pole, partials[i, 0, 1])
