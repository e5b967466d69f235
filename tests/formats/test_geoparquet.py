"""Stations whose coordinates are the points of a GeoParquet file."""

import json
import struct

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyproj import CRS

import bignet
from tests.support.mutation import mutated, read_or_refused
from tests.support.networks import columns
from tests.support.surveying import US_FOOT, refusal


def point(*xyz, order="<"):
    return struct.pack(f"{order}BI{len(xyz)}d", order == "<", 1 + 1000 * (len(xyz) - 2), *xyz)


def written(folder, geometry, crs="absent"):
    about = {"encoding": "WKB"} | ({} if crs == "absent" else {"crs": crs and CRS(crs).to_json_dict()})
    geo = json.dumps({"version": "1.1.0", "primary_column": "geom", "columns": {"geom": about}})
    table = pa.table({"id": list("ABC")[: len(geometry)], "geom": geometry}, metadata={"geo": geo})
    pq.write_table(table, folder / "stations.parquet")
    return folder


@pytest.mark.parametrize(
    "geometry",
    [
        [point(11, 48, 500), point(12, 49, order=">"), None],
        [struct.pack("<BII3d", 1, 0xA0000001, 4326, 11, 48, 500), point(12, 49), point(np.nan, np.nan)],
        [{"x": 11.0, "y": 48.0, "z": 500.0}, {"x": 12.0, "y": 49.0, "z": None}, None],
    ],
)
def test_points_in_each_encoding(tmp_path, geometry):
    network = bignet.read(written(tmp_path, geometry, "EPSG:4937"))
    assert network.stations.select(["lat", "lon", "h"]).to_pydict() == {
        "lat": [48, 49, None],
        "lon": [11, 12, None],
        "h": [500, None, None],
    }
    assert (network._tables.reference["frame"], network.warnings) == ("ETRS89", ())


def test_the_files_system_gives_the_meaning_of_x_y_and_z(tmp_path):
    stations = bignet.read(written(tmp_path, [point(3140000, 1700000, 5280)], "EPSG:2232+6360")).stations
    typed = bignet.from_tables(
        {"id": ["A"], "easting": [3140000], "northing": [1700000]}, None, crs="EPSG:2232"
    ).stations
    np.testing.assert_allclose(columns(stations, "lat", "lon"), columns(typed, "lat", "lon"), atol=1e-11, rtol=0)
    assert stations["orthometric_height"].to_pylist() == pytest.approx([5280 * US_FOOT])
    assert "read as the ellipsoidal height" in bignet.read(written(tmp_path, [point(11, 48, 500)])).warnings[0]


def test_what_cannot_be_placed_is_refused(tmp_path):
    line = struct.pack("<BII4d", 1, 2, 2, 0, 0, 1, 1)
    assert "row 2: the geometry is not a point" in refusal(written(tmp_path, [point(1, 2), line]))
    assert "not in that of --crs" in refusal(written(tmp_path, [point(5e5, 55e5)], "EPSG:25832"), crs="EPSG:25833")
    assert "give --crs" in refusal(written(tmp_path, [point(1, 2)], None))
    assert columns(bignet.read(tmp_path, crs="local").stations, "x", "y").tolist() == [1, 2]
    damaged = (written(tmp_path, [mutated(point(11, 48, 500), seed)]) for seed in range(25))
    assert set(map(read_or_refused, damaged)) == {True, False}
