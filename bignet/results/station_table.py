"""The stations table of a result."""

import numpy as np
import pyarrow as pa

from bignet._jit import Flags, Floats, over_ranges
from bignet.geodesy.angles import wrap
from bignet.geodesy.space import Plane, Space
from bignet.network.arrow import component_letters
from bignet.network.tables import Stations, nullable
from bignet.quality.precision import LINE_95, circle_95, error_ellipses, rotate
from bignet.results.user_terms import UserTerms

_PAIRS = list(zip(*np.triu_indices(3), strict=True))


def coordinate_columns(space: Space, stations: Stations, observed: Flags, xyz: Floats) -> dict[str, pa.ChunkedArray]:
    """Coordinates, and their shifts from the input. One that was neither given nor estimated is null."""

    def columns(start: int, stop: int) -> dict[str, Floats]:
        given, own = stations.geodetic[start:stop], xyz[start:stop]
        free = (observed[start:stop] & ~stations.held[start:stop])[:, [1, 0, 2]]
        geodetic = space.to_geodetic(own)
        shift = geodetic - given * space.table_unit
        if not isinstance(space, Plane):
            shift[:, 1] = wrap(shift[:, 1])
        shift[:, 1::-1] *= space.metres_per_unit(geodetic)
        north, east, up = np.where(free, shift, 0 * given).T
        geodetic = np.where(free, geodetic / space.table_unit, given)
        if isinstance(space, Plane):
            found = dict(zip("xyz", space.to_cartesian(geodetic).T, strict=True))
        else:
            found = dict(zip("xyz", np.where(np.isnan(geodetic.sum(1, keepdims=True)), np.nan, own).T, strict=True))
            found |= {"lat": geodetic[:, 0], "lon": wrap(geodetic[:, 1], 360), "h": geodetic[:, 2]}
        return found | {"shift_e": east, "shift_n": north, "shift_u": up}

    return _joined(over_ranges(len(xyz), lambda start, stop: _arrow(columns(start, stop))) or [_arrow(columns(0, 0))])


def precision_columns(space: Space, covariance: Floats, axes: Floats, unknown: Flags) -> dict[str, pa.ChunkedArray]:
    """From covariances in east, north and up. Whatever depends on an `unknown` component is null."""

    def columns(start: int, stop: int) -> dict[str, Floats]:
        local, cartesian = masked_covariances(covariance[start:stop], axes[start:stop], unknown[start:stop], space)
        found: dict[str, Floats] = {}
        for letters, matrices in (("xyz", cartesian), ("enu", local)):
            found |= {f"sd_{letter}": np.sqrt(np.maximum(matrices[:, k, k], 0)) for k, letter in enumerate(letters)}
        for letters, matrices in (("xyz", cartesian), ("enu", local)):
            found |= {f"c{letters[i]}{letters[j]}": matrices[:, i, j] for i, j in _PAIRS}
        major, minor, azimuth = error_ellipses(local)
        return found | {
            "ellipse_major": major,
            "ellipse_minor": minor,
            "ellipse_azimuth": azimuth,
            "pu_horizontal": circle_95(major, minor),
            "pu_vertical": LINE_95 * found["sd_u"],
        }

    return _joined(over_ranges(len(axes), lambda start, stop: _arrow(columns(start, stop))) or [_arrow(columns(0, 0))])


def cartesian_unknown(space: Space, unknown: Flags) -> Flags:
    """Which of x, y and z depend on an unknown local component."""
    if isinstance(space, Plane):
        return space.to_cartesian(unknown[:, [1, 0, 2]].astype(float)) != 0
    return np.repeat(unknown.any(1, keepdims=True), 3, 1)


def masked_covariances(covariance: Floats, axes: Floats, unknown: Flags, space: Space) -> tuple[Floats, Floats]:
    def masked(matrices: Floats, missing: Flags) -> Floats:
        return np.where(missing[:, :, None] | missing[:, None, :], np.nan, matrices) if missing.any() else matrices

    return masked(covariance, unknown), masked(rotate(covariance, axes), cartesian_unknown(space, unknown))


def station_table(
    stations: Stations, observed: Flags, coordinates: dict[str, pa.ChunkedArray], precision: dict[str, pa.ChunkedArray],
    terms: UserTerms,
) -> pa.Table:  # fmt: skip
    shifts = {name: column for name, column in coordinates.items() if name.startswith("shift_")}
    return pa.table({
        "id": stations.ids,
        **{name: column for name, column in coordinates.items() if name not in shifts},
        **precision,
        **shifts,
        "fix": component_letters(stations.held),
        "unobserved": component_letters(~observed & ~stations.held),
        **terms.columns(stations, coordinates),
    })  # fmt: skip


def _arrow(columns: dict[str, Floats]) -> dict[str, pa.Array]:
    return {name: nullable(values) for name, values in columns.items()}


def _joined(pieces: list[dict[str, pa.Array]]) -> dict[str, pa.ChunkedArray]:
    return {name: pa.chunked_array([piece[name] for piece in pieces]) for name in pieces[0]}


MOVED = ("moved_e", "moved_n", "moved_u")


def with_shifts(stations: pa.Table, moved: Floats) -> pa.Table:
    for name, column in zip(MOVED, moved.T, strict=True):
        stations = stations.append_column(name, nullable(column))
    return stations
