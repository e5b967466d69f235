"""Checking the rows of a stations table."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import counted
from bignet._jit import Flags, Floats, Ints
from bignet.geodesy.angles import ARCSECONDS_PER_RADIAN
from bignet.geodesy.crs import System, frame_name
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.geodesy.epochs import EPOCH_FORMS, decimal_year
from bignet.geodesy.space import Plane, Space
from bignet.network.kinds import AXES, CODE, VELOCITY_COLUMNS
from bignet.network.parsing.batch import Batch
from bignet.network.tables import Observations, Stations

GEODETIC_COLUMNS = ("lat", "lon", "h")
GEOID_COLUMNS = ("geoid", "xi", "eta")
_SIGMA_COLUMNS = ("sigma_e", "sigma_n", "sigma_u")
_GRID_COLUMNS = ("easting", "northing")
ORTHOMETRIC = "orthometric_height"
_LOCAL_COLUMNS = ("northing", "easting", ORTHOMETRIC)
NUMERIC_COLUMNS = frozenset(
    {*GEODETIC_COLUMNS, *AXES, *_GRID_COLUMNS, ORTHOMETRIC, *GEOID_COLUMNS, *_SIGMA_COLUMNS, *VELOCITY_COLUMNS}
)
COLUMNS = NUMERIC_COLUMNS | {"id", "fix", "fixed", "datum", "description", "frame", "epoch"}

_FARTHEST_FROM_ELLIPSOID_M = 100e3
_HIGHEST_MARK = 30e3  # in feet too
_NAME_THE_GRID = "if they are on the grid, name the columns easting, northing and orthometric_height"
_SAME_POINT_M, _SAME_POINT_DEGREES = 1e-3, 1e-8
_FASTEST_PLATE_M_A_YEAR = 0.3
_FASTEST_M_A_YEAR = 1e5
_LARGEST_DEFLECTION_ARCSECONDS = 600
_SUMS = ("total", "totals", "grand total", "sum", "mean", "average")
_YES = ("yes", "y", "true", "1", "fixed", "held")
_ANSWERS = {
    **dict.fromkeys((*_YES, "3d"), "enu"),
    **dict.fromkeys(("no", "false", "0", "free"), ""),
    **dict.fromkeys(("2d", "horizontal"), "en"),
    **dict.fromkeys(("1d", "vertical"), "u"),
}


def parse_stations(batch: Batch, system: System) -> tuple[Stations, Floats]:
    """The stations, and the sigmas of those that are weighted."""
    every, space = np.ones(len(batch), np.bool_), system.space

    def optional(names: tuple[str, ...]) -> Floats:
        return np.column_stack([batch.numbers(name, every, required=False) for name in names])

    batch.warn_of_other_columns(COLUMNS)
    if not batch.has("id"):
        batch.faults.unread.add("stations")
    ids, datum = batch.text("id", every), _letters(batch, "datum", *batch.words("datum"))
    if len(ids) and str(last := ids[-1].as_py()).lower().rstrip(":") in _SUMS:
        text = f"The last row of {batch.label}, {last!r}, is read as a station. If it holds sums, delete it."
        batch.faults.warn("total_row", text, source=batch.name, row=batch.row[-1])
    geoid, sigma = optional(GEOID_COLUMNS), optional(_SIGMA_COLUMNS)
    orthometric = ~every
    if isinstance(space, Plane):
        _require_together(batch, AXES[:2])
        geodetic, xyz = space.to_geodetic(optional(AXES)), np.full((len(batch), 3), np.nan)
        for name in (*GEODETIC_COLUMNS, *GEOID_COLUMNS[1:]):
            batch.fault(batch.given(name), f"{name} is given, but the network is local")
        if any(map(batch.has, _LOCAL_COLUMNS)):
            _add_local(batch, optional(_LOCAL_COLUMNS), geoid[:, 0], geodetic)
    else:
        geodetic = optional(GEODETIC_COLUMNS)
        geodetic[:, 1] += system.meridian_degrees
        if any(map(batch.has, _GRID_COLUMNS)):
            _unproject(batch, system, optional(_GRID_COLUMNS), geodetic)
        if batch.has(ORTHOMETRIC):
            orthometric = _add_geoid(batch, optional((ORTHOMETRIC,))[:, 0], geoid[:, 0], geodetic)
        geodetic, xyz = _coordinates(batch, space, geodetic, optional(AXES))
        _check_not_on_grid(batch, system, geodetic, xyz)
    check_geoid(batch, geoid)
    held = _held(batch, geodetic)
    for k, (name, coordinate) in enumerate(zip(_SIGMA_COLUMNS, (1, 0, 2), strict=True)):
        batch.fault(sigma[:, k] <= 0, name + " must be positive, not {:g}; to hold a station, use fix", sigma[:, k])
        batch.fault((sigma[:, k] > 0) & held[:, k], f"{name} is given for a component that fix holds")
        batch.fault((sigma[:, k] > 0) & np.isnan(geodetic[:, coordinate]), f"{name} is given without its coordinate")
    labels = batch.text("description"), *frames_and_epochs(batch)
    stations = Stations(batch.source, batch.row, ids, geodetic, xyz, held, datum, geoid, every, orthometric, *labels)
    if any(map(batch.has, VELOCITY_COLUMNS)):
        stations = replace(stations, velocity=_checked_velocity(batch, optional(VELOCITY_COLUMNS)))
    return stations, sigma


def _checked_velocity(batch: Batch, velocity: Floats) -> Floats:
    for name, column in zip(VELOCITY_COLUMNS, velocity.T, strict=True):
        batch.fault(abs(column) > _FASTEST_M_A_YEAR, name + " {:g} is out of range", column)
    fast = (abs(velocity) > _FASTEST_PLATE_M_A_YEAR).any(1)
    if fast.any() and not any(map(batch.header_unit, VELOCITY_COLUMNS)):
        batch.faults.warn(
            "assumed_unit",
            f"The velocities of {batch.label} are read as metres a year, and some are faster than any plate. "
            "If they are millimetres, name the columns 've (mm/yr)' and so on.",
            source=batch.name,
            row=batch.row[fast.argmax()],
        )
    return velocity


def check_geoid(batch: Batch, geoid: Floats) -> None:
    batch.fault(abs(geoid[:, 0]) > _FARTHEST_FROM_ELLIPSOID_M, "geoid is {} m, too large", geoid[:, 0])
    for k, name in enumerate(GEOID_COLUMNS[1:], 1):
        batch.fault(abs(geoid[:, k]) > _LARGEST_DEFLECTION_ARCSECONDS, name + " is {}″, too large", geoid[:, k])


def frames_and_epochs(batch: Batch) -> tuple[pa.StringArray, Floats]:
    """The columns `frame`, in EPSG's spelling, and `epoch`, as decimal years."""
    frame = pa.nulls(len(batch), pa.string())
    if batch.has("frame"):
        encoded = batch.text("frame").dictionary_encode()
        names = [frame_name(name) or None for name in encoded.dictionary.to_pylist()]
        frame = pa.array(names, pa.string()).take(encoded.indices)
    return frame, epochs(batch, "epoch").copy()


def epochs(batch: Batch, name: str) -> Floats:
    if not batch.has(name):
        return np.broadcast_to(np.nan, len(batch))
    dates = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_temporal
    encoded = batch._column(name, *dates, wanted="years or dates").cast(pa.string()).dictionary_encode()
    texts = [*encoded.dictionary.to_pylist(), ""]
    codes = np.array(encoded.indices.fill_null(len(texts) - 1))
    epoch = np.array([decimal_year(text) for text in texts])[codes]
    given = np.array([text.strip().lower() not in ("", "nan") for text in texts])[codes]
    batch.fault(given & np.isnan(epoch), f"{name} must be {EPOCH_FORMS}, not {{!r}}", lambda i: texts[codes[i]])
    return epoch


def _unproject(batch: Batch, system: System, grid: Floats, geodetic: Floats) -> None:
    _require_together(batch, _GRID_COLUMNS)
    given = np.isfinite(grid.sum(1))
    both = given & np.isfinite(geodetic[:, 0])  # as in a result's own table
    if "projection" not in system.reference:
        batch.fault(
            given & ~both, "easting and northing need a projected system, as in --crs EPSG:25832, or --crs local"
        )
        if both.any():
            text = f"easting and northing of {batch.label} are ignored beside lat and lon, as no projection is given."
            batch.faults.warn("ignored_column", text, source=batch.name)
    elif given.any():
        found = system.unproject(*grid[given].T / (batch.usage.grid_unit or 1.0))
        both[given] &= ~(abs(found - geodetic[given, :2]) < _SAME_POINT_DEGREES).all(1)
        batch.fault(both, "lat, lon and easting, northing are both given, and differ; keep one pair")
        geodetic[given, :2] = np.where(np.isfinite(found), found, np.nan)
        batch.fault(given & np.isnan(geodetic[:, 0]), "easting and northing are out of the projection's range")
        if far := int(system.outside(*geodetic[given, :2].T).sum()):
            batch.faults.warn(
                "outside_projection",
                f"{batch.label} has {counted(far, 'station')} far outside the area of its projection: "
                "are easting and northing swapped, or in another unit?",
                source=batch.name,
                count=far,
            )


def _add_geoid(batch: Batch, height: Floats, geoid: Floats, geodetic: Floats) -> Flags:
    """Fill in h from orthometric heights, and tell which of them still lack their geoid height."""
    given = np.isfinite(height) & ~_repeats(height, geoid, geodetic)
    batch.fault(given & (batch.given("h") | batch.given("z")), ORTHOMETRIC + " is given as well as h or z; keep one")
    geodetic[given, 2] = (height + np.nan_to_num(geoid))[given]
    return given & np.isnan(geoid)


def _repeats(height: Floats, geoid: Floats, geodetic: Floats) -> Flags:
    """Where an orthometric height only says again what h does, as in a result's own table."""
    return abs(height + np.nan_to_num(geoid) - geodetic[:, 2]) < _SAME_POINT_M


def _add_local(batch: Batch, named: Floats, geoid: Floats, geodetic: Floats) -> None:
    """A flat network may call its coordinates easting, northing and orthometric_height."""
    _require_together(batch, _GRID_COLUMNS)
    named[:, 2] += np.nan_to_num(geoid)
    for name, own, stated in zip(_LOCAL_COLUMNS, named.T, geodetic.T, strict=True):
        batch.fault(abs(own - stated) >= _SAME_POINT_M, f"{name} is given as well as x, y or z, and differs; keep one")
    np.copyto(geodetic, named, where=np.isnan(geodetic))


def _held(batch: Batch, geodetic: Floats) -> Flags:
    """Letters, or words. 'yes' holds the coordinates that the row gives."""
    name = "fixed" if batch.has("fixed") and not batch.has("fix") else "fix"
    if name == "fix" and batch.has("fixed") and batch.given("fixed").any():
        batch.faults.warn("ignored_column", f"The column 'fixed' of {batch.label} is ignored beside 'fix'.")
    codes, words = batch.words(name)
    yes = np.array([word in _YES for word in words])
    answers = _ANSWERS | ({"n": ""} if name == "fixed" or "y" in words else {})  # or else it is north
    held = _letters(batch, name, codes, [answers.get(word, word) for word in words])
    if yes.any():
        given = np.isfinite(geodetic[:, [1, 0, 2]])
        held &= ~yes[codes, None] | given | ~given.any(1, keepdims=True)
    return held


def _letters(batch: Batch, name: str, codes: Ints, words: list[str]) -> Flags:
    bad = np.array([not set(word) <= set("enu") or len(set(word)) < len(word) for word in words])
    batch.fault(bad[codes], name + " must be letters of 'enu' or empty, not {!r}", lambda i: words[codes[i]])
    held: Flags = (np.array([[letter in word for letter in "enu"] for word in words]) & ~bad[:, None])[codes]
    return held


def _require_together(batch: Batch, names: tuple[str, ...]) -> None:
    any_given = np.logical_or.reduce([batch.given(name) for name in names])
    for name in names:
        batch.numbers(name, any_given & ~batch.given(name))


def _check_not_on_grid(batch: Batch, system: System, geodetic: Floats, xyz: Floats) -> None:
    """With a northing near the Earth's radius, grid coordinates pass for geocentric ones on the equator."""
    if "projection" in system.reference and (low := abs(xyz[:, 2]) < _HIGHEST_MARK).any():
        cause = f"x, y, z are geocentric, and lie on the equator, far from the projection's area; {_NAME_THE_GRID}"
        batch.fault(low & system.outside(geodetic[:, 0], geodetic[:, 1]), cause)


def _coordinates(batch: Batch, space: Ellipsoid, geodetic: Floats, xyz: Floats) -> tuple[Floats, Floats]:
    _require_together(batch, GEODETIC_COLUMNS[:2])
    _require_together(batch, AXES)
    lat, lon, h = geodetic.T
    batch.fault(abs(lat) > 90, "lat must be decimal degrees within ±90, not {}", lat)
    batch.fault(abs(lon) > 360, "lon must be decimal degrees within ±360, not {}", lon)
    batch.fault(abs(h) > _FARTHEST_FROM_ELLIPSOID_M, "h is {} m, not a height on the Earth", h)

    cartesian = np.isfinite(xyz).all(1)
    if cartesian.any():
        derived = geodetic_degrees(batch, space, xyz)
        stated = np.where(np.isnan(geodetic), derived, geodetic)
        apart = np.linalg.norm(space.to_cartesian(stated * space.table_unit) - xyz, axis=1)
        cause = "lat, lon, h and x, y, z are {:.3f} m apart; give one of the two"
        batch.fault((apart > _SAME_POINT_M) & np.isfinite(geodetic).any(1), cause, apart)
        geodetic[cartesian] = derived[cartesian]
    return geodetic, xyz


def geodetic_degrees(batch: Batch, space: Ellipsoid, xyz: Floats) -> Floats:
    """Convert, and report points that are not near the Earth's surface."""
    with np.errstate(all="ignore"):
        geodetic: Floats = space.to_geodetic(xyz) / space.table_unit
        radius = np.linalg.norm(xyz, axis=1) / 1e3
    far = np.isfinite(xyz).all(1) & ~(abs(geodetic[:, 2]) <= _FARTHEST_FROM_ELLIPSOID_M)
    advice = _NAME_THE_GRID if batch.usage.grid_unit else "for a flat network, give --crs local"
    batch.fault(far, "x, y, z must be geocentric, but lie {:,.0f} km from the Earth's centre; " + advice, radius)
    geodetic[far] = np.nan
    return geodetic


def weighting_observations(space: Space, stations: Stations, sigma: Floats) -> Observations:
    """Observations of the input coordinates, for the components that have a sigma."""
    at, axis = np.nonzero(sigma > 0)
    count, given = len(at), np.nan_to_num(stations.geodetic[at])
    if isinstance(space, Plane):
        order = [0, 1, 2] if space.axes[0] in "ew" else [1, 0, 2]
        kinds = [("x", "y", "ellipsoid_height")[k] for k in order]
        coordinates, per_metre = space.to_cartesian(given)[:, order], np.ones((2, count))
    else:
        kinds, coordinates = ["longitude", "latitude", "ellipsoid_height"], given[:, [1, 0, 2]]
        per_metre = ARCSECONDS_PER_RADIAN / space.metres_per_unit(given * space.table_unit).T
    kind = np.array([CODE[name] for name in kinds], np.int8)[axis]
    kind[(axis == 2) & stations.orthometric[at]] = CODE["height"]
    values, ends = np.full((count, 3), np.nan), np.full((count, 3), -1, np.int32)
    values[:, 0], ends[:, 0] = coordinates[np.arange(count), axis], at
    return Observations(
        source=stations.source.take(at),
        row=stations.row[at],
        ids=pc.binary_join_element_wise(stations.ids.take(at), pa.array(_SIGMA_COLUMNS).take(axis), ":"),
        made_id=np.zeros(count, np.bool_),
        kind=kind,
        ends=ends,
        values=values,
        sigma=sigma[at, axis] * np.choose(axis, [*per_metre, np.ones(count)]),
        covariance=np.full((count, 6), np.nan),
        set=pa.nulls(count, pa.string()),
        group=pa.repeat("weighted stations", count),
        enabled=np.ones(count, np.bool_),
        frame=stations.frame.take(at),
        epoch=stations.epoch[at],
    )
