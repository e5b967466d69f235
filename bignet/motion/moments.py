"""In which directions, and how far apart in time, each station is observed.

An observation at τ years fixes each of its stations along some unit vector a. With the neighbours taken as known and
all weights as one, the normal matrix of a station's position and velocity has the blocks Σ a aᵀ τᵏ, for k = 0, 1, 2.
"""

import numpy as np

from bignet._jit import Floats, Ints, kernel
from bignet.geodesy.angles import wrap
from bignet.geodesy.ellipsoid import MEAN_RADIUS_M
from bignet.geodesy.space import Plane
from bignet.network.kinds import KINDS, Kind
from bignet.network.tables import Tables

_FIXED_AXES = {"u": [2], "e": [0], "n": [1], "": []}


def observed_moments(tables: Tables, years: Floats, set_of: Ints) -> Floats:
    """Stations × k × 3 × 3."""
    observations, moments = tables.observations, np.zeros((len(tables.stations), 3, 3, 3))
    codes = np.where(observations.enabled, observations.kind, -1)
    for code in np.flatnonzero(np.bincount(codes + 1)[1:]):
        kind, rows = KINDS[code], np.flatnonzero(codes == code)
        ends = observations.ends[rows, : kind.ends]
        if kind.size == 3 or kind.observes in _FIXED_AXES:
            axes = _FIXED_AXES.get(kind.observes, [0, 1, 2])
            _add_along_axes(moments, ends.ravel(), years[rows].repeat(kind.ends), axes)
            continue
        for stations, along in zip(ends.T, _directions(tables, kind, ends, set_of[rows]), strict=True):
            _add(moments, np.ascontiguousarray(stations), years[rows], np.ascontiguousarray(along))
    return moments


def _add_along_axes(moments: Floats, stations: Ints, years: Floats, axes: list[int]) -> None:
    for k in range(3):
        moments[:, k, axes, axes] += np.bincount(stations, years**k, len(moments))[:, None]


def _directions(tables: Tables, kind: Kind, ends: Ints, sets: Ints) -> list[Floats]:
    """For each end, the vectors a on east, north and up."""
    if kind.ends == 1:  # one Cartesian coordinate
        north, east, _ = np.nan_to_num(tables.stations.geodetic[ends[:, 0]] * tables.space.table_unit, nan=0.7).T
        return [tables.space.local_frames(north, east)[:, :, "xyz".index(kind.name[-1])]]
    line = _lines(tables, ends[:, 0], ends[:, 1])
    if not kind.angular:
        return [_unit(line * [1.0, 1.0, kind.observes == "enu"])] * 2
    if kind.observes == "enu":  # a zenith angle
        return [_unit(np.cross(line, _across(line)))] * 2
    across = _across(line)
    if kind.name == "angle":
        back = _across(_lines(tables, ends[:, 0], ends[:, 2]))
        return [across - back, across, back]
    if kind.name == "direction":  # the orientation takes up what the directions of a set have in common
        size = np.bincount(sets)[sets, None]
        mean = np.column_stack([np.bincount(sets, column)[sets] for column in across.T]) / size
        return [across - mean, across * np.sqrt(1 - 1 / size)]
    return [across] * 2


def _unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-9)


def _across(line: Floats) -> Floats:
    return _unit(line[:, [1, 0, 2]] * [1.0, -1.0, 0.0])


def _lines(tables: Tables, start: Ints, end: Ints) -> Floats:
    """Roughly, in metres east, north and up. Where coordinates are lacking, any level direction serves."""
    geodetic = tables.stations.geodetic
    line = (geodetic[end] - geodetic[start])[:, [1, 0, 2]]
    if not isinstance(tables.space, Plane):
        line[:, 0] = wrap(line[:, 0], 360) * np.cos(np.radians(geodetic[start, 0]))
        line[:, :2] *= np.radians(MEAN_RADIUS_M)
    unplaced = np.isnan(line[:, :2]).any(1)
    scattered = np.exp(2.4j * end[unplaced]) - np.exp(2.4j * start[unplaced])
    line[unplaced] = np.column_stack([scattered.real, scattered.imag, 0 * scattered.real])
    return np.nan_to_num(line)


@kernel
def _add(moments: Floats, stations: Ints, years: Floats, along: Floats) -> None:
    for row in range(len(stations)):
        power = 1.0
        for k in range(3):
            for i in range(3):
                for j in range(3):
                    moments[stations[row], k, i, j] += power * along[row, i] * along[row, j]
            power *= years[row]
