"""Distances and bearings between the stations' points on a map grid."""

from functools import cache
from typing import Any

import numpy as np

from bignet._errors import bad_input
from bignet._jit import Floats, Ints
from bignet.geodesy.crs import offline, padded
from bignet.geodesy.space import Plane, Space
from bignet.models.geometry import Geometry

_STEP_M = 10.0  # of central differences: a projection is smooth, so only rounding errs, by 1e-10


def distance(space: Space, geometry: Geometry, ends: Ints, sight: Floats) -> tuple[Floats, Floats]:
    line, by_ends = _line(space, geometry, ends)
    length = np.hypot(*line.T)[:, None]
    return length, _partials(line / np.where(length > 1e-6, length, np.nan), by_ends)


def bearing(space: Space, geometry: Geometry, ends: Ints, sight: Floats) -> tuple[Floats, Floats]:
    """Of the straight line on the grid, clockwise from grid north."""
    line, by_ends = _line(space, geometry, ends)
    east, north = line.T
    square = east**2 + north**2
    gradient = np.column_stack([north, -east]) / np.where(square > 1e-12, square, np.nan)[:, None]
    return np.arctan2(east, north)[:, None], _partials(gradient, by_ends)


def _partials(gradient: Floats, by_ends: Floats) -> Floats:
    partials = np.zeros((len(gradient), 1, 2, 3))
    partials[:, 0, :, :2] = np.einsum("ng,nkag->nka", gradient, by_ends)
    return partials


def _line(space: Space, geometry: Geometry, ends: Ints) -> tuple[Floats, Floats]:
    """Grid east and north from the first station to the second, and their partials by each end's east and north."""
    at = ends.ravel()
    points = geometry.geodetic[at, :2]
    grid, by_point = _projected(space, points).reshape(-1, 2, 2), np.empty((len(at), 2, 2))
    for axis in range(2):
        step = np.zeros_like(points)
        step[:, 1 - axis] = _STEP_M / geometry.metres_per_unit[at, axis]
        by_point[:, axis] = (_projected(space, points + step) - _projected(space, points - step)) / (2 * _STEP_M)
    return grid[:, 1] - grid[:, 0], by_point.reshape(-1, 2, 2, 2) * np.array([-1.0, 1.0])[:, None, None]


def _projected(space: Space, points: Floats) -> Floats:
    """Grid east and north in metres. A flat network is its own grid."""
    if isinstance(space, Plane):
        return points[:, ::-1]
    if not space.projection:
        raise bad_input("crs", "grid distances and bearings need the projection of the network")
    transformer, radians, meridian, to_metres = _projection(space.projection)
    with offline():
        found = transformer.transform(padded(points[:, 1] - meridian) / radians, padded(points[:, 0]) / radians)
    grid: Floats = np.column_stack(found)[:-1] @ to_metres
    return grid


@cache
def _projection(text: str) -> tuple[Any, float, float, Floats]:
    """The transformer, the unit and the zero of its angles, and the matrix from its axes to east and north."""
    from pyproj import CRS, Transformer

    crs: Any = CRS(text).to_2d()
    transformer: Any = Transformer.from_crs(crs.geodetic_crs, crs, always_xy=True)
    towards = {"easting": (1, 0), "westing": (-1, 0), "northing": (0, 1), "southing": (0, -1)}
    axes = transformer.target_crs.axis_info
    rows = [next((own for name, own in towards.items() if name in axis.name.lower()), None) for axis in axes]
    to_metres = (np.eye(2) if None in rows else np.array(rows)) * axes[0].unit_conversion_factor
    meridian = crs.prime_meridian.longitude * crs.prime_meridian.unit_conversion_factor
    return transformer, crs.geodetic_crs.axis_info[0].unit_conversion_factor, meridian, to_metres
