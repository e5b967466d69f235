"""Geodetic and geocentric coordinates. Angles are radians here."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from bignet._jit import Floats, kernel

MEAN_RADIUS_M = 6371008.8


@dataclass(frozen=True)
class Ellipsoid:
    semi_major_m: float
    flattening: float
    projection: str = field(default="", compare=False)  # the network's, for grid distances and bearings

    table_unit: ClassVar[Floats] = np.array([np.pi / 180, np.pi / 180, 1.0])  # tables hold degrees

    @property
    def eccentricity_squared(self) -> float:
        return self.flattening * (2 - self.flattening)

    def is_like(self, other: "Ellipsoid") -> bool:
        """WGS 84's and GRS80 are: they differ by 0.1 mm."""
        return abs(self.semi_major_m - other.semi_major_m) <= 1e-3 and abs(self.flattening - other.flattening) <= 1e-10

    def radii(self, latitude: Floats) -> tuple[Floats, Floats]:
        """The radii of curvature towards the east and the north: 6,378 km and 6,335 km at the equator."""
        w_squared = 1 - self.eccentricity_squared * np.sin(latitude) ** 2
        prime_vertical = self.semi_major_m / np.sqrt(w_squared)
        return prime_vertical, prime_vertical * (1 - self.eccentricity_squared) / w_squared

    def to_cartesian(self, geodetic: Floats) -> Floats:
        """Rows of x, y, z from rows of latitude, longitude, height."""
        latitude, longitude, height = geodetic.T
        prime_vertical = self.radii(latitude)[0]
        from_axis = (prime_vertical + height) * np.cos(latitude)
        z = (prime_vertical * (1 - self.eccentricity_squared) + height) * np.sin(latitude)
        return np.column_stack([from_axis * np.cos(longitude), from_axis * np.sin(longitude), z])

    def to_geodetic(self, xyz: Floats) -> Floats:
        """Rows of latitude, longitude, height."""
        geodetic = np.empty((len(xyz), 3))
        self._locate(xyz, geodetic, np.empty((0, 3, 3)))
        return geodetic

    def frames_at(self, xyz: Floats) -> Floats:
        """As `local_frames`, at Cartesian points."""
        frames = np.empty((len(xyz), 3, 3))
        self._locate(xyz, np.empty((0, 3)), frames)
        return frames

    def _locate(self, xyz: Floats, geodetic: Floats, frames: Floats) -> None:
        _bowring(float(self.semi_major_m), float(self.flattening), np.require(xyz, float, ["C", "W"]), geodetic, frames)

    def local_frames(self, latitude: Floats, longitude: Floats) -> Floats:
        """For each point, the geocentric unit vectors east, north and up, as the rows of a matrix."""
        sin_lat, cos_lat, sin_lon, cos_lon = np.sin(latitude), np.cos(latitude), np.sin(longitude), np.cos(longitude)
        east = -sin_lon, cos_lon, np.zeros_like(sin_lon)
        north = -sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat
        up = cos_lat * cos_lon, cos_lat * sin_lon, sin_lat
        return np.stack([*east, *north, *up], axis=1).reshape(-1, 3, 3)

    def metres_per_unit(self, geodetic: Floats) -> Floats:
        """The length of a radian of longitude and of latitude at each point."""
        latitude, _, height = geodetic.T
        east, north = self.radii(latitude)
        return np.column_stack([(east + height) * np.cos(latitude), north + height])

    def geodesics(self, start: Floats, end: Floats) -> tuple[Floats, Floats, Floats]:
        """The length of the geodesic between geodetic coordinates, and the azimuth from each end to the other."""
        from pyproj import Geod  # slow to import, and few networks need it

        # As lists: pyproj would take an array of one element for a scalar.
        lon1, lat1, lon2, lat2 = [column.tolist() for column in (start[:, 1], start[:, 0], end[:, 1], end[:, 0])]
        forward, backward, length = Geod(a=self.semi_major_m, f=self.flattening).inv(
            lon1, lat1, lon2, lat2, radians=True
        )
        return np.array(length), np.array(forward), np.array(backward)


GRS80 = Ellipsoid(6378137.0, 1 / 298.257222101)


@kernel
def _bowring(semi_major_m: float, flattening: float, xyz: Floats, geodetic: Floats, frames: Floats) -> None:
    """Fills whichever of the two has rows. Two rounds of the formula reach rounding error near the Earth."""
    e_squared, axis_ratio = flattening * (2 - flattening), 1 - flattening
    evolute = semi_major_m * e_squared
    for i in range(len(xyz)):
        x, y, z = xyz[i, 0], xyz[i, 1], xyz[i, 2]
        from_axis = math.sqrt(x * x + y * y)
        rise, run = z, from_axis * axis_ratio * axis_ratio  # their ratio is the tangent of the latitude
        for _ in range(2):
            length = math.sqrt(rise * axis_ratio * rise * axis_ratio + run * run)
            sine, cosine = rise * axis_ratio / length, run / length  # of the reduced latitude
            rise, run = z + evolute / axis_ratio * sine * sine * sine, from_axis - evolute * cosine * cosine * cosine
        length = math.sqrt(rise * rise + run * run)
        sine, cosine = rise / length, run / length
        if len(geodetic):
            geodetic[i, 0], geodetic[i, 1] = math.atan2(rise, run), math.atan2(y, x)
            geodetic[i, 2] = from_axis * cosine + z * sine - semi_major_m * math.sqrt(1 - e_squared * sine * sine)
        if len(frames):
            sin_lon, cos_lon = (y / from_axis, x / from_axis) if from_axis else (0.0, math.copysign(1.0, x))
            frames[i, 0, 0], frames[i, 0, 1], frames[i, 0, 2] = -sin_lon, cos_lon, 0.0
            frames[i, 1, 0], frames[i, 1, 1], frames[i, 1, 2] = -sine * cos_lon, -sine * sin_lon, cosine
            frames[i, 2, 0], frames[i, 2, 1], frames[i, 2, 2] = cosine * cos_lon, cosine * sin_lon, sine
