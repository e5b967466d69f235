"""The shifts of a result's stations, as samples of a field."""

import numpy as np
import pyarrow as pa

from bignet._errors import bad_input, counted
from bignet._jit import Floats
from bignet._notices import warn
from bignet.geodesy.angles import wrap
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.network.tables import lookup
from bignet.quality.fields import Samples, Sites
from bignet.results.result import Result

SHIFTS = ("shift_e", "shift_n", "shift_u")


def _columns(table: pa.Table, names: tuple[str, ...]) -> Floats:
    return np.column_stack([table[name].to_numpy() for name in names])


def _geodetic(result: Result) -> Floats:
    """With NaN for a component that was neither held nor observed, as it only repeats the input."""
    space, stations = result.state.tables.space, result.stations
    if isinstance(space, Ellipsoid):
        geodetic = _columns(stations, ("lat", "lon", "h")) * space.table_unit
    else:
        geodetic = space.to_geodetic(_columns(stations, ("x", "y", "z")))
    return np.where(np.isnan(_columns(stations, ("sd_n", "sd_e", "sd_u"))), np.nan, geodetic)


def station_shifts(result: Result, earlier: Result | None, source: str) -> Samples:
    """East, north and up in metres, from the earlier result or else from the input, at the stations with a position."""
    space, stations = result.state.tables.space, result.stations
    ellipsoid = space if isinstance(space, Ellipsoid) else None
    coordinates = _columns(stations, ("lat", "lon") if ellipsoid else ("x", "y"))
    if earlier is None:
        shifts = _columns(stations, SHIFTS)
        shifts[np.isnan(_columns(stations, ("sd_e", "sd_n", "sd_u")))] = np.nan
    else:
        if earlier.state.tables.space != space:
            raise bad_input(source, "the two results are not on the same ellipsoid or plane axes")
        row = lookup(stations["id"].combine_chunks(), earlier.stations["id"].combine_chunks())
        later, before = _geodetic(result), np.r_[_geodetic(earlier), np.full((1, 3), np.nan)][row]
        shifts = (later - before)[:, [1, 0, 2]]
        if ellipsoid:
            shifts[:, 0] = wrap(shifts[:, 0])
            shifts[:, :2] *= space.metres_per_unit(np.c_[np.radians(coordinates), np.nan_to_num(later[:, 2])])
    placed = ~np.isnan(coordinates).any(1)
    if not placed.all():
        warn(
            "left_out",
            f"Left out for want of a horizontal position: {counted(int((~placed).sum()), 'station')}.",
            count=(~placed).sum(),
        )
    values = {name: own for name, own in zip(SHIFTS, shifts[placed].T, strict=True) if not np.isnan(own).all()}
    if not values:
        raise bad_input(source, "no station has both a horizontal position and a shift")
    ids = stations["id"].combine_chunks().filter(placed)
    return Samples(Sites(source, ids, coordinates[placed], ellipsoid), values, {})
