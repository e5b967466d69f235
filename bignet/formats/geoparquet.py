"""The point geometry of a GeoParquet file, as the coordinates of stations."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bignet._errors import bad_input
from bignet._jit import Flags, Floats
from bignet.geodesy.crs import System, coordinate_system
from bignet.network.parsing.batch import Batch
from bignet.network.parsing.vocabulary import column_name
from bignet.network.tables import flags, nullable

_POINT, _WITH_Z, _WITH_SRID = 1, 0x80000000, 0x20000000


class Geometry(NamedTuple):
    column: str
    crs: Any  # pyproj's, or None where the file says that it is unknown


def geometry_of(path: Path, schema: pa.Schema, names: list[str]) -> Geometry | None:
    """None unless the file has a geometry, and no columns of coordinates among its `names`."""
    stated = (schema.metadata or {}).get(b"geo")
    if stated is None or {"lat", "easting", "x"} & set(map(column_name, names)):
        return None
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        geo = json.loads(stated)
        column = geo["primary_column"]
        about = geo["columns"][column]
        crs = about.get("crs", "OGC:CRS84")
        found = Geometry(column, crs and CRS.from_user_input(crs))
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, CRSError) as error:
        raise bad_input(path, f"its GeoParquet metadata cannot be read: {str(error)[:200]}") from error
    return found if column in schema.names else None


def system_for(path: Path, geometry: Geometry, given: System | None) -> System | None:
    """That of the file. The user's must be on the same datum, and may add a projection to a geographic one."""
    if geometry.crs is None:
        if given is None:
            raise bad_input(path, "does not state the coordinate system of its geometry; give --crs")
        return given
    own = coordinate_system(geometry.crs.to_wkt(), path)
    if given is None:
        return own
    if (
        given.space != own.space
        or given.reference.get("frame") != own.reference.get("frame")
        or own.reference.get("projection") not in (None, given.reference.get("projection"))
    ):
        raise bad_input(
            path,
            f"its geometry is in {geometry.crs.name}, not in that of --crs; to transform a network, give --frame",
        )
    return given


def with_coordinates(
    records: pa.RecordBatch, geometry: Geometry, place: Batch, system: System | None
) -> pa.RecordBatch:
    """The geometry column is replaced. x is always the easting or longitude there, whatever the system's own order."""
    column = records.column(geometry.column)
    xyz, bad = _points(column.storage if isinstance(column, pa.ExtensionArray) else column)
    place.fault(bad, "the geometry is not a point")
    records = records.drop_columns([geometry.column, *{"bbox"} & set(records.schema.names)])
    horizontal, height, unit = _meaning(geometry, system)
    columns = dict(zip(horizontal, xyz.T, strict=False))
    has_height = {"h", "orthometric_height", "z"} & set(map(column_name, records.schema.names))
    if height == "z" or (np.isfinite(xyz[:, 2]).any() and not has_height):
        columns[height or "h (m)"] = xyz[:, 2] * unit
        if not height:
            place.faults.warn(
                "guessed_column",
                f"The coordinate system of {place.label} has no vertical axis, so the Z of its points is read as the "
                "ellipsoidal height in metres. If it is not, add a column orthometric_height.",
                source=place.name,
            )
    for name, values in columns.items():
        records = records.append_column(name, nullable(values))
    return records


def _meaning(geometry: Geometry, system: System | None) -> tuple[tuple[str, str], str, float]:
    """The columns that x and y stand for, that of z if it is known, and the unit of z."""
    crs = geometry.crs
    if crs is None:
        projected = system is not None and ("projection" in system.reference or not system.reference)
        return ("easting", "northing") if projected else ("lon", "lat"), "", 1.0
    if crs.is_geocentric:
        return ("x", "y"), "z", 1.0
    in_gons = crs.axis_info[0].unit_name == "grad"
    horizontal = (
        ("easting", "northing") if crs.is_projected else ("lon (gon)", "lat (gon)") if in_gons else ("lon", "lat")
    )
    if len(crs.axis_info) < 3:
        return horizontal, "", 1.0
    up = crs.axis_info[2]
    unit = up.unit_conversion_factor * (-1 if up.direction == "down" else 1)
    return horizontal, "orthometric_height (m)" if crs.is_compound else "h (m)", unit


def _points(column: pa.Array) -> tuple[Floats, Flags]:
    """x, y and z, with NaN for what is not given, and the rows that hold something else than a point."""
    xyz, given = np.full((len(column), 3), np.nan), flags(column.is_valid())
    if pa.types.is_struct(column.type):
        parts = dict(zip((field.name for field in column.type), column.flatten(), strict=True))
        axes = [(k, parts[axis]) for k, axis in enumerate("xyz") if axis in parts and parts[axis].type == pa.float64()]
        for k, values in axes:
            xyz[:, k] = values.to_numpy(zero_copy_only=False)
        return xyz, given & (len(axes) < 2)
    if "binary" not in str(column.type):
        return xyz, given

    column = column.cast(pa.large_binary()).fill_null(b"")
    start = np.frombuffer(column.buffers()[1], np.int64)[column.offset :][: len(column) + 1]
    content = np.frombuffer(bytes(column.buffers()[2] or b"") + bytes(40), np.uint8)
    start, length = start[:-1], np.diff(start)
    little = content[start] == 1

    def numbers(offset: Any, size: int, kind: str) -> Any:
        raw = content[(start + offset)[:, None] + np.arange(size)]
        return np.ascontiguousarray(np.where(little[:, None], raw, raw[:, ::-1])).view(kind)[:, 0]

    code = numbers(1, 4, "<u4")  # ISO's, in which 1001 has a Z, or PostGIS's with flags
    number, first = code & 0xFFFF, 5 + 4 * (code & _WITH_SRID > 0)
    has_z = (code & _WITH_Z > 0) | np.isin(number, (1001, 3001))
    good = given & (number % 1000 == _POINT) & (length >= first + 16 + 8 * has_z)
    for k, rows in enumerate((good, good, good & has_z)):
        xyz[rows, k] = numbers(first + 8 * k, 8, "<f8")[rows]
    return xyz, given & ~good
