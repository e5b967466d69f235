"""Geodetic and geocentric coordinates. Angles are radians here."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from bignet._jit import Floats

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
        """Rows of latitude, longitude, height. Two rounds of Bowring's formula reach rounding error near the Earth."""
        x, y, z = xyz.T
        from_axis = np.sqrt(x * x + y * y)
        axis_ratio, evolute = 1 - self.flattening, self.semi_major_m * self.eccentricity_squared
        rise, run = z, from_axis * axis_ratio**2  # their ratio is the tangent of the latitude
        for _ in range(2):
            sine, cosine = _unit(rise * axis_ratio, run)  # of the reduced latitude
            rise, run = z + evolute / axis_ratio * sine * sine * sine, from_axis - evolute * cosine * cosine * cosine
        sine, cosine = _unit(rise, run)
        height = (
            from_axis * cosine + z * sine - self.semi_major_m * np.sqrt(1 - self.eccentricity_squared * sine * sine)
        )
        return np.column_stack([np.arctan2(rise, run), np.arctan2(y, x), height])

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


def _unit(rise: Floats, run: Floats) -> tuple[Floats, Floats]:
    length = np.sqrt(rise * rise + run * run)
    return rise / length, run / length
