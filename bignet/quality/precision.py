"""The covariances and error ellipses of stations."""

import numpy as np

from bignet._jit import Floats, Ints, kernel
from bignet.linalg.indexing import starts
from bignet.linalg.inverse.selected import SelectedInverse, Sweep, clique_reader

LINE_95 = 1.959963984540054


class Covariances:
    """The block of the inverse on each row of increasing columns, such as a station's three."""

    def __init__(self, column: Ints) -> None:
        self._free = column >= 0
        self.reader, self._blocks = clique_reader(starts(self._free.sum(1)), column[self._free])

    def values(self) -> Floats:
        """Once the `reader` has been served. Zero for a column of -1."""
        free = self._free
        covariance = np.zeros((*free.shape, free.shape[1]))
        covariance[free[:, :, None] & free[:, None, :]] = self._blocks.values
        return covariance


def station_covariances(inverse: SelectedInverse | Sweep, column: Ints) -> Floats:
    covariances = Covariances(column)
    inverse.serve(covariances.reader)
    return covariances.values()


def rotate(covariance: Floats, axes: Floats) -> Floats:
    """From the local axes to geocentric ones."""
    covariance, axes = (np.require(each, np.float64, ["C", "W"]) for each in (covariance, axes))
    _rotate(covariance, axes, rotated := np.empty_like(covariance))
    return rotated


@kernel
def _rotate(covariance: Floats, axes: Floats, rotated: Floats) -> None:
    """Aᵀ C A. NumPy would call BLAS twice for each station."""
    for n in range(len(axes)):
        for i in range(3):
            for j in range(3):
                total = 0.0
                for p in range(3):
                    for q in range(3):
                        total += axes[n, p, i] * covariance[n, p, q] * axes[n, q, j]
                rotated[n, i, j] = total


def error_ellipses(covariance: Floats) -> tuple[Floats, Floats, Floats]:
    """The standard ellipse's semi-axes, and the major one's azimuth in degrees, which a point has not."""
    east, north, both = covariance[:, 0, 0], covariance[:, 1, 1], covariance[:, 0, 1]
    mean, half_difference = (east + north) / 2, np.hypot((north - east) / 2, both)
    azimuth = (np.degrees(np.arctan2(2 * both, north - east)) / 2 + 180) % 180
    minor = np.sqrt(np.maximum(mean - half_difference, 0))
    return np.sqrt(np.maximum(mean + half_difference, 0)), minor, np.where(mean > 0, azimuth, np.nan)


def circle_95(major: Floats, minor: Floats) -> Floats:
    """The radius that holds 95% of a horizontal error, by Leenhouts's polynomial: 1.96 to 2.45 major semi-axes."""
    ratio = minor / np.where(major > 0, major, 1.0)
    return major * (1.960790 + ratio * (0.004071 + ratio * (0.114276 + ratio * 0.371625)))
