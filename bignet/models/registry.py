"""The model of each observation type.

A model takes the space, the geometry, the stations of n observations (n × ends) and their hi, ht and refraction
(n × 3). It gives the computed values (n × components) and their partials by each station's east, north and up
(n × components × ends × 3), in metres and radians. Partials are NaN where the geometry is degenerate.
"""

from collections.abc import Callable
from functools import partial

from bignet._jit import Floats, Ints
from bignet.geodesy.space import Space
from bignet.models import grid, rates, sights, surface, vectors
from bignet.models.geometry import Geometry

Model = Callable[[Space, Geometry, Ints, Floats], tuple[Floats, Floats]]

MODELS: dict[str, Model] = {
    "gnss": vectors.vector,
    "position": vectors.vector,
    "slope_distance": partial(sights.measure, sights.SLOPE),
    "horizontal_distance": partial(sights.measure, sights.HORIZONTAL),
    "ellipsoid_distance": surface.geodesic,
    "direction": partial(sights.measure, sights.AZIMUTH),  # less its set's orientation, which is an unknown
    "angle": sights.angle,
    "azimuth": partial(sights.measure, sights.AZIMUTH),
    "zenith": partial(sights.measure, sights.ZENITH),
    "level": surface.orthometric,
    "height": surface.orthometric,
    "ellipsoid_height": partial(surface.coordinate, surface.UP),
    "latitude": partial(surface.coordinate, surface.NORTH),
    "longitude": partial(surface.coordinate, surface.EAST),
    "x": partial(surface.cartesian, 0),
    "y": partial(surface.cartesian, 1),
    "geodetic_azimuth": sights.geodetic_azimuth,
    "vertical_angle": sights.vertical_angle,
    "chord_distance": surface.chord,
    "sea_level_distance": surface.sea_level_arc,
    "grid_distance": grid.distance,
    "grid_bearing": grid.bearing,
    "astronomic_latitude": partial(surface.astronomic, surface.NORTH),
    "astronomic_longitude": partial(surface.astronomic, surface.EAST),
    **{f"geocentric_{letter}": partial(surface.cartesian, axis) for axis, letter in enumerate("xyz")},
    **{f"velocity_{what}{letter}": rates.still for what in ("", "difference_") for letter in "enu"},
}
