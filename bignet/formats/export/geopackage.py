"""The GeoPackage container (OGC 12-128, version 1.3): layers of points, lines or polygons in an SQLite file."""

import sqlite3
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Floats, ahead
from bignet.formats.export.rtree import fill_rtree, insert_rows

_APPLICATION_ID, _VERSION = int.from_bytes(b"GPKG"), 10300
_UNDEFINED_CARTESIAN, _OWN_SYSTEM = -1, 100_000
_WKB_TYPES = {"POINT": 1, "LINESTRING": 2, "POLYGON": 3}
_CHUNK = 1 << 15
_CACHE_KIB, _PAGE_BYTES = 20_000, 16_384
_SCHEMA = """
CREATE TABLE gpkg_spatial_ref_sys (
    srs_name TEXT NOT NULL, srs_id INTEGER NOT NULL PRIMARY KEY, organization TEXT NOT NULL,
    organization_coordsys_id INTEGER NOT NULL, definition TEXT NOT NULL, description TEXT);
CREATE TABLE gpkg_contents (
    table_name TEXT NOT NULL PRIMARY KEY, data_type TEXT NOT NULL, identifier TEXT UNIQUE, description TEXT DEFAULT '',
    last_change DATETIME NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ','now')),
    min_x DOUBLE, min_y DOUBLE, max_x DOUBLE, max_y DOUBLE, srs_id INTEGER REFERENCES gpkg_spatial_ref_sys(srs_id));
CREATE TABLE gpkg_geometry_columns (
    table_name TEXT NOT NULL UNIQUE REFERENCES gpkg_contents(table_name), column_name TEXT NOT NULL,
    geometry_type_name TEXT NOT NULL, srs_id INTEGER NOT NULL REFERENCES gpkg_spatial_ref_sys(srs_id),
    z TINYINT NOT NULL, m TINYINT NOT NULL, PRIMARY KEY (table_name, column_name));
CREATE TABLE gpkg_extensions (
    table_name TEXT, column_name TEXT, extension_name TEXT NOT NULL, definition TEXT NOT NULL, scope TEXT NOT NULL,
    UNIQUE (table_name, column_name, extension_name));
"""


class Layer(NamedTuple):
    """`vertices(rows)` gives rows × vertices × 2. NaN vertices may lead, and are left out; all NaN is no geometry."""

    name: str
    description: str
    geometry: str
    attributes: pa.Table
    vertices: Callable[[slice], Floats]


def write_geopackage(path: Path, layers: Sequence[Layer], crs: Any, epoch: float | None = None) -> None:
    """`epoch` is that of the coordinates, as a decimal year."""
    try:
        with closing(sqlite3.connect(path)) as database:
            # The file is a draft until it is whole, so it needs no journal.
            database.executescript(
                f"PRAGMA page_size={_PAGE_BYTES}; PRAGMA journal_mode=OFF; PRAGMA synchronous=OFF;"
                f"PRAGMA application_id={_APPLICATION_ID}; PRAGMA user_version={_VERSION};"
                f"PRAGMA cache_size=-{_CACHE_KIB}; {_SCHEMA}"
            )
            system = _add_systems(database, crs, None if crs is None else epoch)
            for layer in layers:
                _add_layer(database, layer, system)
            database.commit()
    except sqlite3.OperationalError as error:  # as when the disk is full
        raise OSError(str(error)) from error


def _add_systems(database: sqlite3.Connection, crs: Any, epoch: float | None) -> int:
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    def row(crs: Any, dated: bool) -> tuple[str, int, str, int, str]:
        code = crs.to_epsg(100)
        number = _OWN_SYSTEM if not code or (dated and code == 4326) else code  # that row is required as it stands
        try:
            definition = crs.to_wkt("WKT1_GDAL")
        except CRSError:  # a projection newer than that form
            definition = crs.to_wkt()
        return crs.name, number, "EPSG" if code else "NONE", code or _OWN_SYSTEM, definition

    rows = [
        ("Undefined geographic SRS", 0, "NONE", 0, "undefined"),
        row(CRS("EPSG:4326"), False),  # these three are required
        ("Undefined Cartesian SRS", _UNDEFINED_CARTESIAN, "NONE", _UNDEFINED_CARTESIAN, "undefined"),
        *([] if crs is None else [row(crs, epoch is not None)]),
    ]
    database.executemany("INSERT OR IGNORE INTO gpkg_spatial_ref_sys VALUES (?, ?, ?, ?, ?, NULL)", rows)
    if epoch is not None:
        _add_epoch(database, rows[-1][1], epoch, {4326: CRS("EPSG:4326"), rows[-1][1]: crs})
    return rows[-1][1]


def _add_epoch(database: sqlite3.Connection, system: int, epoch: float, systems: dict[int, Any]) -> None:
    """By the extension 'WKT for coordinate reference systems' 1.1, which also wants each system in the newer WKT."""
    table = "gpkg_spatial_ref_sys"
    for column, kind in (("definition_12_063", "TEXT NOT NULL DEFAULT 'undefined'"), ("epoch", "DOUBLE")):
        database.execute(f"ALTER TABLE {table} ADD COLUMN {column} {kind}")
        database.execute(
            "INSERT INTO gpkg_extensions VALUES (?, ?, 'gpkg_crs_wkt_1_1', ?, 'read-write')",
            (table, column, "http://www.geopackage.org/spec/#extension_crs_wkt"),
        )
    for number, crs in systems.items():
        database.execute(
            f"UPDATE {table} SET definition_12_063 = ?, epoch = ? WHERE srs_id = ?",
            (crs.to_wkt(), epoch if number == system else None, number),
        )


def _add_layer(database: sqlite3.Connection, layer: Layer, system: int) -> None:
    name, table = layer.name, layer.attributes
    fields = "".join(f', "{field.name}" {_sql_type(field.type)}' for field in table.schema)
    database.execute(
        f"CREATE TABLE {name} (fid INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, geom {layer.geometry}{fields})"
    )
    boxes = np.empty((len(table), 4))

    def chunk(first: int) -> dict[str, Any]:
        rows = slice(first, first + _CHUNK)
        vertices, own = layer.vertices(rows), table[rows]
        boxes[rows, ::2], boxes[rows, 1::2] = np.fmin.reduce(vertices, 1), np.fmax.reduce(vertices, 1)
        filled = {f'"{key}"': _values(own[key]) for key in own.column_names if own[key].null_count < len(own)}
        return {"geom": _blobs(layer.geometry, vertices, boxes[rows], system)} | filled

    for columns in ahead(map(chunk, range(0, len(table), _CHUNK))):
        insert_rows(database, f"{name} ({', '.join(columns)})", list(columns.values()))
    extent = [*np.fmin.reduce(boxes[:, ::2], initial=np.nan), *np.fmax.reduce(boxes[:, 1::2], initial=np.nan)]
    database.execute(
        "INSERT INTO gpkg_contents (table_name, data_type, identifier, description, "
        "min_x, min_y, max_x, max_y, srs_id) VALUES (?, 'features', ?, ?, ?, ?, ?, ?, ?)",
        (name, name, layer.description, *extent, system),
    )
    database.execute("INSERT INTO gpkg_geometry_columns VALUES (?, 'geom', ?, ?, 0, 0)", (name, layer.geometry, system))
    if ("ENABLE_RTREE",) in database.execute("PRAGMA compile_options").fetchall():
        _add_index(database, name, boxes)


def _sql_type(arrow: pa.DataType) -> str:
    kinds = (("REAL", pa.types.is_floating), ("INTEGER", pa.types.is_integer), ("BOOLEAN", pa.types.is_boolean))
    return next((name for name, is_kind in kinds if is_kind(arrow)), "TEXT")


def _values(column: pa.ChunkedArray) -> Any:
    """With NaN for null and numbers for truth values. SQLite stores those alike, and Python passes them far quicker."""
    if _sql_type(column.type) != "TEXT":
        return (column.cast(pa.int8()) if pa.types.is_boolean(column.type) else column).to_numpy()
    encoded = pc.dictionary_encode(column.cast(pa.string()).combine_chunks())
    words = np.append(encoded.dictionary.to_numpy(zero_copy_only=False), np.nan)
    return words[encoded.indices.fill_null(-1).to_numpy()]


def _blobs(geometry: str, vertices: Floats, boxes: Floats, system: int) -> Any:
    """A header with the bounding box, then well-known binary."""
    blobs, count = np.full(len(vertices), None), np.isfinite(vertices).all(2).sum(1)
    for size in np.unique(count[count > 0]).tolist():
        chosen, is_point = count == size, geometry == "POINT"
        fields = [
            ("start", "4u1", (*b"GP", 0, 1 if is_point else 3)),  # flags: little-endian, and with a box
            ("system", "<i4", system),
            *([] if is_point else [("box", "4<f8", boxes[chosen])]),
            ("order", "u1", 1),
            ("type", "<u4", _WKB_TYPES[geometry]),
            *([("rings", "<u4", 1)] if geometry == "POLYGON" else []),
            *([] if is_point else [("count", "<u4", size)]),
            ("vertices", f"({size},2)<f8", vertices[chosen, -size:]),
        ]
        records = np.empty(chosen.sum(), [(name, layout) for name, layout, _ in fields])
        for name, _, value in fields:
            records[name] = value
        blobs[chosen] = records.view(f"V{records.itemsize}").astype(object)
    return blobs


def _add_index(database: sqlite3.Connection, table: str, boxes: Floats) -> None:
    """An R-tree, so that a GIS reads only what is in view, and the triggers that keep it true when the GIS edits."""
    index, drawn = f"rtree_{table}_geom", np.flatnonzero(np.isfinite(boxes).all(1))
    database.execute(f"CREATE VIRTUAL TABLE {index} USING rtree(id, minx, maxx, miny, maxy)")
    fill_rtree(database, index, drawn + 1, boxes[drawn])
    has = "(NEW.geom NOT NULL AND NOT ST_IsEmpty(NEW.geom))"
    box = ", ".join(f"ST_{end}{axis}(NEW.geom)" for axis in "XY" for end in ("Min", "Max"))
    put, drop = f"INSERT OR REPLACE INTO {index} VALUES (NEW.fid, {box});", f"DELETE FROM {index} WHERE id = OLD.fid;"
    for name, event, condition, action in (
        ("insert", "INSERT", has, put),
        ("update1", "UPDATE OF geom", f"OLD.fid = NEW.fid AND {has}", put),
        ("update2", "UPDATE OF geom", f"OLD.fid = NEW.fid AND NOT {has}", drop),
        ("update3", "UPDATE", f"OLD.fid != NEW.fid AND {has}", drop + put),
        ("update4", "UPDATE", f"OLD.fid != NEW.fid AND NOT {has}", drop + drop.replace("OLD", "NEW")),
        ("delete", "DELETE", "OLD.geom NOT NULL", drop),
    ):
        database.execute(f"CREATE TRIGGER {index}_{name} AFTER {event} ON {table} WHEN {condition} BEGIN {action} END")
    database.execute(
        "INSERT INTO gpkg_extensions VALUES (?, 'geom', 'gpkg_rtree_index', ?, 'write-only')",
        (table, "http://www.geopackage.org/spec120/#extension_rtree"),
    )
