"""A conformal map of each connected part of a network. A point is north + i·east, so that its phase is a bearing."""

import numpy as np
from numpy.typing import NDArray

from bignet._jit import Floats, Ints
from bignet.geodesy.ellipsoid import MEAN_RADIUS_M, Ellipsoid

Points = NDArray[np.complex128]


class FlatChart:
    def project(self, geodetic: Floats) -> Points:
        return geodetic[:, 0] + 1j * geodetic[:, 1]

    def unproject(self, points: Points) -> Floats:
        return np.column_stack([points.real, points.imag])

    def distortion(self, geodetic: Floats) -> tuple[Floats, Floats]:
        """The scale of the map at each station, and the bearing of north on it."""
        return np.ones(len(geodetic)), np.zeros(len(geodetic))

    def arc_to_chord(self, start: Points, end: Points) -> Floats:
        """What turns the direction of a sight into that of the straight line on the map."""
        return np.zeros(len(start))


class StereographicChart(FlatChart):
    """The stereographic projection of the conformal sphere, centred on the known stations of each part."""

    def __init__(self, ellipsoid: Ellipsoid, geodetic: Floats, part: Ints) -> None:
        self.ellipsoid, self.eccentricity = ellipsoid, np.sqrt(ellipsoid.eccentricity_squared)
        up = np.nan_to_num(self._on_sphere(geodetic)[:, 2])
        x, y, z = (np.bincount(part, column) for column in up.T)
        self.axes = ellipsoid.local_frames(np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x))[part]

    def _flattening_term(self, latitude: Floats) -> Floats:
        return self.eccentricity * np.arctanh(self.eccentricity * np.sin(latitude))

    def _isometric(self, latitude: Floats) -> Floats:
        return np.arcsinh(np.tan(latitude)) - self._flattening_term(latitude)

    def _on_sphere(self, geodetic: Floats) -> Floats:
        return self.ellipsoid.local_frames(np.arctan(np.sinh(self._isometric(geodetic[:, 0]))), geodetic[:, 1])

    def _from_centre(self, vectors: Floats) -> tuple[Points, Floats]:
        east, north, up = np.einsum("nij,nj->in", self.axes, vectors)
        return north + 1j * east, up

    def project(self, geodetic: Floats) -> Points:
        across, up = self._from_centre(self._on_sphere(geodetic)[:, 2])
        return across * (2 * MEAN_RADIUS_M / (1 + up))

    def unproject(self, points: Points) -> Floats:
        half = points / (2 * MEAN_RADIUS_M)
        x, y, z = np.einsum("nij,in->jn", self.axes, [2 * half.imag, 2 * half.real, 1 - abs(half) ** 2])
        latitude = np.arctan2(z, np.hypot(x, y))
        isometric = np.arcsinh(np.tan(latitude))
        for _ in range(5):  # each round gains more than two digits
            latitude = np.arctan(np.sinh(isometric + self._flattening_term(latitude)))
        return np.column_stack([latitude, np.arctan2(y, x)])

    def distortion(self, geodetic: Floats) -> tuple[Floats, Floats]:
        frames, latitude = self._on_sphere(geodetic), geodetic[:, 0]
        (across, up), (north, north_up) = self._from_centre(frames[:, 2]), self._from_centre(frames[:, 1])
        parallel = self.ellipsoid.radii(latitude)[0] * np.cos(latitude)
        scale = MEAN_RADIUS_M / (np.cosh(self._isometric(latitude)) * parallel) * 2 / (1 + up)
        return scale, np.angle(north - across * (north_up / (1 + up)))

    def arc_to_chord(self, start: Points, end: Points) -> Floats:
        return np.angle(1 + start.conj() * end / (2 * MEAN_RADIUS_M) ** 2)
