"""Where the stations are, and which way is up at each."""

from typing import NamedTuple

import numpy as np

from bignet._intrinsics import AHEAD, prefetch
from bignet._jit import Floats, Ints, helper, over_ranges
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.geodesy.space import Space

Vector = tuple[float, float, float]


class Geometry(NamedTuple):
    xyz: Floats
    geodetic: Floats  # latitude and longitude in radians, and height
    geoid: Floats
    axes: Floats  # east, north and up on the ellipsoid: the directions of the unknowns
    plumb: Floats  # the same on the plumb line, to which instruments are levelled
    spin: Floats  # the rotation vector of `plumb` for a metre east and for a metre north, each about 1.6e-7
    metres_per_unit: Floats  # of longitude and of latitude

    @classmethod
    def at(cls, space: Space, xyz: Floats, geoid: Floats) -> "Geometry":
        """`geoid` has the geoid height, xi and eta of each station, with NaN for zero. A plane has no deflections."""
        count, curved = len(xyz), isinstance(space, Ellipsoid)
        deflected = curved and bool((abs(geoid[:, 1:]) > 0).any())
        axes = np.empty((count, 3, 3))
        plumb = np.empty_like(axes) if deflected else axes
        shapes = (count, 2, 3), (count, 2)
        geometry = cls(xyz, np.empty((count, 3)), np.nan_to_num(geoid[:, 0]), axes, plumb, *map(np.zeros, shapes))

        def fill(start: int, stop: int) -> None:
            own = cls(*(column[start:stop] for column in geometry))
            own.geodetic[:] = space.to_geodetic(own.xyz)
            latitude, longitude, _ = own.geodetic.T
            own.axes[:] = space.frames_at(own.xyz)
            own.metres_per_unit[:] = space.metres_per_unit(own.geodetic)
            east, north = own.metres_per_unit.T
            if deflected:
                sine, cosine = own.axes[:, 2, 2], own.axes[:, 1, 2]
                xi, eta = np.nan_to_num(geoid[start:stop, 1:]).T / ARCSECONDS_PER_RADIAN
                own.plumb[:] = space.local_frames(latitude + xi, longitude + eta / cosine)
                own.spin[:, 1, 2] = eta * sine / (cosine * cosine * north)
            if curved:
                own.spin[:, 0, 2] = 1 / east
                own.spin[:, 1] -= own.plumb[:, 0] / north[:, None]

        over_ranges(count, fill)
        return geometry


@helper
def prefetch_ends(geometry: Geometry, ends: Ints, i: int) -> None:
    """Those of an observation that comes soon after this one."""
    for end in range(ends.shape[1]):
        station = ends[min(i + AHEAD, len(ends) - 1), end]
        prefetch(geometry.xyz, station)
        prefetch(geometry.axes, station)
        prefetch(geometry.axes, station + 1)  # a row spans two lines of the cache
        prefetch(geometry.plumb, station)
        prefetch(geometry.spin, station)


@helper
def row(matrices: Floats, station: int, k: int) -> Vector:
    return matrices[station, k, 0], matrices[station, k, 1], matrices[station, k, 2]


@helper
def scaled(factor: float, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@helper
def plus(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@helper
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@helper
def between(xyz: Floats, a: int, b: int) -> Vector:
    return xyz[b, 0] - xyz[a, 0], xyz[b, 1] - xyz[a, 1], xyz[b, 2] - xyz[a, 2]


@helper
def station_partials(geometry: Geometry, station: int, gradient: Vector, arm: Vector, partials: Floats) -> None:
    """Partials by east, north and up, from the geocentric gradient at a point that the station carries.

    The point is at `arm` from the mark, and swings as the plumb line turns with the moving station.
    """
    torque = cross(arm, gradient)
    for k in range(3):
        partials[k] = dot(gradient, row(geometry.axes, station, k))
    for k in range(2):
        partials[k] += dot(torque, row(geometry.spin, station, k))
