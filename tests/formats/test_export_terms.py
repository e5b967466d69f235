"""Exports in the user's terms: heights, zones, units, workbooks, and the epoch and index of a GeoPackage."""

import sqlite3
from contextlib import closing

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pyproj import CRS, Transformer

import bignet
from bignet.formats.export.rtree import fill_rtree
from bignet.formats.export.units import fixed, sexagesimal
from tests.formats.test_export import adjusted, features, figures, gnss_rows, read_csv, stated
from tests.support.networks import Survey, columns
from tests.support.paths import FORMAT_1

US_FOOT = 1200 / 3937


@pytest.fixture(scope="module")
def colorado():
    rows = Survey(2, 4, (39.7, -105.0)).observe_all("gnss", "direction", "level").rows()
    rows.stations[0]["description"], rows.stations[1]["description"] = "=1+1", "bell\a"
    return adjusted(rows, crs="EPSG:2232")


def sheet(path, name):
    heading, *rows = openpyxl.load_workbook(path)[name].values
    return dict(zip(heading, zip(*rows, strict=True), strict=True))


def test_a_compound_system_gives_heights_in_its_unit(colorado, tmp_path):
    heights = columns(colorado.stations, "orthometric_height")
    warnings = colorado.export(tmp_path / "a.csv", crs="EPSG:26913+6360")
    assert "taken to be NAVD88 height (ftUS)" in warnings[0]
    assert_allclose(figures(read_csv(tmp_path / "a.csv"), "orthometric_height")[:, 0], heights / US_FOOT, rtol=1e-12)
    colorado.export(tmp_path / "a.stn", crs="EPSG:4269+6360")
    found = bignet.read(tmp_path / "a.stn").stations
    assert_allclose(columns(found, "orthometric_height"), heights, rtol=0, atol=1e-4)
    assert found["description"][0].as_py() == "=1+1"


def test_a_compound_system_needs_orthometric_heights(tmp_path):
    solution = adjusted(Survey(1, 3, deflected=False).observe_all("gnss").rows(), crs="EPSG:4258")
    with pytest.raises(bignet.InputError, match="adjust it with a geoid"):
        solution.export(tmp_path / "a.csv", crs="EPSG:25832+7837")


def test_another_system_leaves_no_grid_or_geoid_of_the_old_one(colorado, tmp_path):
    colorado.export(tmp_path / "a.csv", crs="EPSG:4269")
    assert {row["easting"] for row in read_csv(tmp_path / "a.csv")} == {""}
    solution = adjusted(stated(gnss_rows((-35.0, 149.0)), frame="GDA94"), crs="EPSG:4283")
    solution.export(tmp_path / "b.csv", crs="EPSG:7844")
    h, height, geoid = figures(read_csv(tmp_path / "b.csv"), "h", "orthometric_height", "geoid").T
    assert abs(h - columns(solution.stations, "h")).min() > 0.05
    assert_allclose([height, h - geoid], [columns(solution.stations, "orthometric_height")] * 2, rtol=0, atol=1e-9)


@pytest.mark.parametrize("centre", [(0.0, 12.0), (-17.0, 180.0)])
def test_utm_gives_each_station_its_own_zone(tmp_path, centre):
    adjusted(gnss_rows(centre), crs="EPSG:4326").export(tmp_path / "a.csv", crs="UTM")
    rows = read_csv(tmp_path / "a.csv")
    assert {row["zone"] for row in rows} == ({"32", "33"} if centre[1] == 12 else {"60", "1"})
    for row in rows:
        code = 32600 + 100 * (row["hemisphere"] == "S") + int(row["zone"])
        expected = Transformer.from_crs(4326, code).transform(float(row["lat"]), float(row["lon"]))
        assert_allclose(figures([row], "easting", "northing")[0], expected, rtol=0, atol=1e-6)
        assert (row["hemisphere"] == "S") == (float(row["lat"]) < 0)


def test_a_workbook_has_the_tables_with_text_as_text(colorado, tmp_path):
    colorado.export(path := tmp_path / "a.xlsx")
    stations = sheet(path, "stations")
    assert_allclose(stations["easting (usft)"], columns(colorado.stations, "easting"), rtol=1e-15)
    assert stations["description"] == ("=1+1", "bell\\x07", None, None)
    assert "f" not in {cell.data_type for row in openpyxl.load_workbook(path)["stations"] for cell in row}
    assert_allclose(sheet(path, "observations")["residual"], columns(colorado.observations, "residual"), rtol=1e-15)
    assert "Global test" in sheet(path, "summary")["topic"]


def test_chosen_units_are_named_where_they_apply(colorado, tmp_path, monkeypatch):
    colorado.export(path := tmp_path / "a.xlsx", units="usft,gon")
    stations, observations = sheet(path, "stations"), sheet(path, "observations")
    for name, heading, size in (("h", "h (usft)", US_FOOT), ("cuu", "cuu (usft²)", US_FOOT**2), ("lat", "lat", 1)):
        assert_allclose(np.multiply(stations[heading], size), columns(colorado.stations, name), rtol=1e-14)
    sizes = {"usft": US_FOOT, "gon": 0.9, "mgon": 3.24}
    for name, unit in (("observed", "value_unit"), ("residual", "residual_unit")):
        found = np.multiply(observations[name], [sizes[word] for word in observations[unit]])
        assert_allclose(found, columns(colorado.observations, name), rtol=1e-14)
    monkeypatch.setattr("bignet.formats.export.workbook.MOST_ROWS", 10)
    for name, options, message in (
        ("b.csv", {"units": "ft"}, "US survey foot"),
        ("b.gpkg", {"units": "m"}, "only .csv and .xlsx"),
        ("b.xlsx", {}, "a sheet holds 10 rows"),
    ):
        with pytest.raises(bignet.InputError, match=message):
            colorado.export(tmp_path / name, **options)


def test_a_result_of_format_1_exports_the_new_columns(run, tmp_path):
    assert run("export", FORMAT_1 / "plain", "--out", tmp_path / "a.csv", "--out", tmp_path / "a.stn")[0] == 0
    h, height, geoid = figures(read_csv(tmp_path / "a.csv"), "h", "orthometric_height", "geoid").T
    assert_allclose(h - height, geoid, atol=1e-9, equal_nan=False)
    assert (tmp_path / "a.stn").exists()


@pytest.mark.parametrize(("frame", "code"), [("ITRF2014", 9000), ("WGS 84", 4326)])
def test_a_geopackage_carries_its_epoch(tmp_path, frame, code):
    folder = gnss_rows().write(tmp_path / "network")
    (folder / "reference.json").write_text(f'{{"frame": "{frame}", "epoch": 2021.5}}')
    bignet.adjust(folder).export(path := tmp_path / "a.gpkg")
    with closing(sqlite3.connect(path)) as database:
        query = "SELECT organization_coordsys_id, epoch, definition_12_063 FROM gpkg_spatial_ref_sys WHERE srs_id = ?"
        found = database.execute(query, [features(path, "stations")[0]["srs_id"]]).fetchone()
        assert database.execute(query, [4326]).fetchone()[1] is None
        assert ("epoch", "gpkg_crs_wkt_1_1") in [row[1:3] for row in database.execute("SELECT * FROM gpkg_extensions")]
    assert (*found[:2], CRS(found[2]).to_epsg()) == (code, 2021.5, code)


def test_a_frame_that_is_fixed_to_its_plate_has_no_coordinate_epoch(tmp_path):
    solution = adjusted(stated(gnss_rows((-35.0, 149.0)), frame="ITRF2014", epoch=2030.0), crs="EPSG:7912")
    solution.export(path := tmp_path / "a.gpkg", crs="EPSG:7855")
    with closing(sqlite3.connect(path)) as database:
        assert "epoch" not in [row[1] for row in database.execute("PRAGMA table_info(gpkg_spatial_ref_sys)")]


@pytest.mark.parametrize("count", [1, 51, 52, 3000])
def test_a_tree_filled_at_once_finds_what_a_search_of_all_boxes_does(count):
    rng = np.random.default_rng(count)
    boxes = np.sort(rng.normal(0, 1, (count, 2, 2)) + rng.normal(5e6, 30, (count, 2, 1))).reshape(count, 4)
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("CREATE VIRTUAL TABLE tree USING rtree(id, x0, x1, y0, y1)")
        fill_rtree(database, "tree", 2 * np.arange(count), boxes)
        database.execute("INSERT INTO tree VALUES (-1, 0, 0, 0, 0)")
        assert database.execute("SELECT rtreecheck('tree')").fetchone() == ("ok",)
        x, y = boxes[0, ::2]
        rows = database.execute("SELECT id FROM tree WHERE x0 <= ?1 AND x1 >= ?1 AND y0 <= ?2 AND y1 >= ?2", (x, y))
        found = {row[0] // 2 for row in rows}
    gap = np.max([boxes[:, 0] - x, x - boxes[:, 1], boxes[:, 2] - y, y - boxes[:, 3]], axis=0)
    assert set(np.flatnonzero(gap <= 0)) <= found <= set(np.flatnonzero(gap <= 0.5))  # single precision


@given(st.floats(-1e20, 1e20), st.integers(0, 9))
def test_numbers_are_written_to_their_last_digit(value, decimals):
    text, blank = fixed(np.array([value, np.nan]), decimals).to_pylist()
    assert (float(text), blank) == (pytest.approx(value, abs=0.5001 * 10**-decimals, rel=1e-15), None)


def test_degrees_minutes_and_seconds_carry_and_keep_their_sign():
    angles = np.array([10 - 1e-9, -0.5, 1 + 2 / 60 + 3.04 / 3600, np.nan])
    assert sexagesimal(angles, 2).to_pylist() == ["10°00'00.00\"", "-0°30'00.00\"", "1°02'03.04\"", None]
    assert sexagesimal(angles[:2], 1, "NS").to_pylist() == ["10°00'00.0\"N", "0°30'00.0\"S"]
