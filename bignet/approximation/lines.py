"""The lines between stations, and the length and rise of each as far as the observations give them."""

from typing import NamedTuple

import numpy as np

from bignet._jit import Flags, Floats, Ints
from bignet.approximation.votes import carry, median_rows, pick
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN
from bignet.geodesy.ellipsoid import MEAN_RADIUS_M, Ellipsoid
from bignet.geodesy.space import Space
from bignet.network.kinds import KINDS
from bignet.network.tables import Observations

AZIMUTHS = ("azimuth", "geodetic_azimuth", "grid_bearing")
_ON_THE_SURFACE = ("ellipsoid_distance", "chord_distance", "sea_level_distance", "grid_distance")
_UNREDUCED = 0.02  # the relative sigma of a slope distance that is taken as horizontal; it allows for 11° of slope
_HEIGHT_SIGMA_M = 0.02


class Measured(NamedTuple):
    """Observations of some types, in metres and radians."""

    ends: Ints
    line: Ints
    value: Floats
    sigma: Floats
    lift: Floats  # the target's height less the instrument's
    rows: Ints


class Heights(NamedTuple):
    """Ellipsoidal heights. Stations of one `group` have known differences, and those of group -1 known heights."""

    value: Floats
    group: Ints


class Lines:
    """`pairs` holds the two stations of each line, the lower first."""

    def __init__(self, space: Space, observations: Observations, count: int) -> None:
        self.space, self.observations, self.count = space, observations, count
        self.curvature = 1 / MEAN_RADIUS_M if isinstance(space, Ellipsoid) else 0.0
        ends = observations.ends.astype(np.int64)
        sighted = np.r_[ends[:, :2], ends[ends[:, 2] >= 0, ::2]]
        keys, line = np.unique(sighted.min(1) * count + sighted.max(1), return_inverse=True)
        self.pairs = np.column_stack(np.divmod(keys, count))
        self.line, self.back_line = line[: len(ends)], line[len(ends) :]

        # Reciprocal slope distances may be to different targets, so each line takes one, with its own heights.
        slopes = self.of("slope_distance")
        chosen = median_rows(slopes.line, slopes.value, len(self))
        self.slope, self.slope_sigma = pick(slopes.value, chosen), pick(slopes.sigma, chosen)
        self.slope_lift = pick(slopes.lift * _sense(slopes), chosen)
        self.zeniths = self.of("zenith", "vertical_angle")
        above_horizon = self.are("vertical_angle")[self.zeniths.rows]
        self.zeniths.value[above_horizon] = np.pi / 2 - self.zeniths.value[above_horizon]

    def __len__(self) -> int:
        return len(self.pairs)

    def are(self, *names: str) -> Flags:
        return np.array([kind.name in names for kind in KINDS])[self.observations.kind]

    def of(self, *names: str) -> Measured:
        own, rows = self.observations, np.flatnonzero(self.are(*names))
        value, sigma = own.values[rows, 0], own.sigma[rows]
        angular = any(kind.angular for kind in KINDS if kind.name in names)
        sigma = np.nan_to_num(sigma, nan=3.0 if angular else 0.005)  # until a weight model gives it
        if angular:
            value, sigma = np.radians(value), sigma / ARCSECONDS_PER_RADIAN
        lift = np.nan_to_num(own.sight[rows, :2]) @ [-1.0, 1.0]
        return Measured(own.ends[rows], self.line[rows], value, sigma, lift, rows)

    def vectors(self, rough: Floats) -> tuple[Measured, Floats, Floats]:
        """Baselines with their horizontal length as value, and their azimuths and rises."""
        own = self.of("gnss")
        axes = self.space.local_frames(*rough[own.ends[:, 0], :2].T)
        east, north, up = np.einsum("nij,nj->in", axes, self.observations.values[own.rows])
        flat, sigma = np.hypot(east, north), np.sqrt(self.observations.covariance[own.rows][:, [0, 3, 5]].mean(1))
        rise = up - own.lift + flat**2 * self.curvature / 2
        return (
            own._replace(value=flat, sigma=np.where(np.isnan(sigma), own.sigma, sigma)),
            np.arctan2(east, north),
            rise,
        )

    def _along_zeniths(self) -> Floats:
        """The length of each zenith angle's own line of sight, from the slope distance."""
        own = self.zeniths
        extra = self.slope_lift[own.line] * _sense(own) - own.lift
        return np.sqrt(self.slope[own.line] ** 2 - (extra * np.sin(own.value)) ** 2) - extra * np.cos(own.value)

    def _bend(self, flat: Floats) -> Floats:
        """What curvature and refraction add to the rise along each zenith angle."""
        refraction = np.nan_to_num(self.observations.sight[self.zeniths.rows, 2])
        return flat**2 / 2 * (self.curvature - refraction / MEAN_RADIUS_M)

    def heights(self, geodetic: Floats, rough: Floats, geoid: Floats) -> Heights:
        """By levelling, baselines and zenith angles. `rough` has coordinates for every station, if only borrowed."""
        zeniths, levels, (vectors, _, vector_rise) = self.zeniths, self.of("level"), self.vectors(rough)
        flat = self._measured_lengths(rough, vectors)[0] * (1 + rough[self.pairs, 2].mean(1) * self.curvature)
        level = self.space.to_cartesian(np.column_stack([geodetic[:, :2], rough[:, 2]]))
        apart = (np.diff(level[self.pairs], axis=1)[:, 0] ** 2).sum(1) - np.diff(rough[self.pairs, 2])[:, 0] ** 2
        flat = np.where(np.isnan(flat), np.sqrt(abs(apart)), flat)[zeniths.line]
        along, sine = self._along_zeniths(), np.sin(zeniths.value)
        along = np.where(np.isnan(along) & (sine > 1e-3), flat / sine, along)
        trigonometric = along * np.cos(zeniths.value) - zeniths.lift + self._bend(along * sine)
        levelled = levels.value + geoid[levels.ends[:, 1]] - geoid[levels.ends[:, 0]]
        parts = (zeniths, trigonometric), (levels, levelled), (vectors, vector_rise)
        line = np.concatenate([own.line for own, _ in parts])
        rises = np.concatenate([rise * _sense(own) for own, rise in parts])
        rise = pick(rises, median_rows(line, rises, len(self)))
        value, part, floats = carry(geodetic[:, 2], self.pairs[np.isfinite(rise)], rise[np.isfinite(rise)])
        return Heights(value, np.where(floats, part, -1))

    def _measured_lengths(self, rough: Floats, vectors: Measured) -> tuple[Floats, Floats]:
        zeniths = self.zeniths
        reduced = zeniths._replace(
            value=self._along_zeniths() * np.sin(zeniths.value), sigma=self.slope_sigma[zeniths.line]
        )
        aloft, surface = (self.of("horizontal_distance"), reduced, vectors), self.of(*_ON_THE_SURFACE)
        values = np.concatenate(
            [*(own.value / (1 + rough[own.ends[:, 1], 2] * self.curvature) for own in aloft), surface.value]
        )
        chosen = median_rows(np.concatenate([own.line for own in (*aloft, surface)]), values, len(self))
        return pick(values, chosen), pick(np.concatenate([own.sigma for own in (*aloft, surface)]), chosen)

    def rises(self, heights: Heights) -> Floats:
        """NaN where the heights of the two ends are not connected."""
        (low, high), (first, second) = heights.value[self.pairs].T, heights.group[self.pairs].T
        return np.where(first == second, high - low, np.nan)

    def lengths(self, heights: Heights, rough: Floats, unreduced: bool) -> tuple[Floats, Floats]:
        """On the ellipsoid or plane, with sigmas. `unreduced` admits slope distances whose rise is unknown."""
        length, sigma = self._measured_lengths(rough, self.vectors(rough)[0])
        rise, aloft = self.rises(heights), 1 + rough[self.pairs, 2].mean(1) * self.curvature

        def otherwise(value: Floats, own_sigma: Floats) -> None:
            empty = np.isnan(length) & (value > 0)
            length[empty], sigma[empty] = (value / aloft)[empty], own_sigma[empty]

        flat = np.sqrt(self.slope**2 - (rise + self.slope_lift) ** 2)
        otherwise(flat, np.hypot(self.slope_sigma, _HEIGHT_SIGMA_M * rise / flat))

        own = self.zeniths  # a steep sight between known heights gives a length too
        tangent, climb = np.tan(own.value), rise[own.line] * _sense(own) + own.lift
        flat = (climb - self._bend(climb * tangent)) * tangent
        relative = np.hypot(2 * own.sigma / np.sin(2 * own.value), (_HEIGHT_SIGMA_M + self._bend(flat)) / climb)
        chosen = median_rows(own.line, np.where(relative < _UNREDUCED, flat, np.nan), len(self))
        otherwise(pick(flat, chosen), pick(flat * relative, chosen))
        if unreduced:
            otherwise(self.slope, _UNREDUCED * self.slope)
        return length, sigma


def _sense(own: Measured) -> Floats:
    """1 for an observation from the first station of its line, and -1 from the second."""
    return np.where(own.ends[:, 0] < own.ends[:, 1], 1.0, -1.0)
