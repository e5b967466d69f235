"""Geoid grids against the functions that they were made of."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bignet
from bignet._api.network import gather
from bignet.geodesy.ellipsoid import GRS80
from bignet.geodesy.grids import interpolate
from tests.support import grids, oracle
from tests.support.networks import Rows, Survey, columns, table

WRITERS = {"a.gsb": grids.write_ntv2, "a b.gtx": grids.write_gtx, "a.tif": grids.write_geotiff}
LAT, LON = np.random.default_rng(1).uniform([47.5, 10.5], [48.5, 11.7], (50, 2)).T
LEVEL = {"type": "level", "from": "A", "to": "B", "value": 2.0, "sigma": 0.001}


def levelled(lat=48.2):
    first = {"id": "A", "lat": 48.0, "lon": 11.0, "orthometric_height": 100.0, "fix": "u"}
    return table([first, {"id": "B", "lat": lat, "lon": 11.1}]), table([LEVEL])


@pytest.mark.parametrize("name", WRITERS)
def test_heights_come_from_each_format(tmp_path, name):
    path = WRITERS[name](tmp_path / name)
    assert_allclose(interpolate(path, GRS80, LAT, LON)[:, 0], grids.tilted(LAT, LON), atol=1e-5)
    solution = bignet.adjust(bignet.from_tables(*levelled(), geoid=path))
    assert_allclose(columns(solution.stations, "h"), [145, 102 + grids.tilted(48.2, 11.1)], atol=1e-5)
    assert solution.summary["reference"] == {"geoid": name}


@pytest.mark.parametrize("name", ["a b.gtx", "a.tif"])
def test_deflections_are_the_slope_where_a_grid_has_none(tmp_path, name):
    lat, lon = np.r_[LAT, 47.5], np.r_[LON, 11.7 - 1e-9]
    found = interpolate(WRITERS[name](tmp_path / name), GRS80, lat, lon)
    for k, azimuth in ((1, 0), (2, 90)):
        lon2, lat2, _ = oracle.GEOD.fwd(lon, lat, 0 * lat + azimuth, 0 * lat + 10)
        assert_allclose(found[:, k], -np.degrees(grids.tilted(lat2, lon2) - grids.tilted(lat, lon)) * 360, atol=1e-3)


@pytest.mark.parametrize(("order", "radians"), [("<", False), (">", True)])
def test_ntv2_is_exact_for_a_quadratic_and_prefers_its_finer_subgrid(tmp_path, order, radians):
    def curved(lat, lon):
        return 40 + 9 * (lat - 48) ** 2 - 7 * (lat - 48) * (lon - 11)

    subgrids = (curved, 47.9, 10.9, 0.01), (grids.tilted, grids.SOUTH, grids.WEST, grids.STEP)
    path = grids.write_ntv2(tmp_path / "a.gsb", subgrids, order, radians)
    found = interpolate(path, GRS80, np.array([47.9151, 48.0849, 48.3]), np.array([10.9177, 11.1251, 11.4 - 360]))
    assert_allclose(
        found[:, 0], [curved(47.9151, 10.9177), curved(48.0849, 11.1251), grids.tilted(48.3, 11.4)], atol=5e-6
    )
    assert_allclose(found[:, 1:], [[3, -4]] * 3, atol=1e-5)


@pytest.mark.parametrize("name", WRITERS)
def test_a_station_outside_the_grid_is_a_fault(tmp_path, name):
    with pytest.raises(bignet.InputError, match="row 2: station 'B' has no geoid height"):
        bignet.from_tables(*levelled(48.6), geoid=WRITERS[name](tmp_path / name))


def test_a_gap_and_a_missing_grid_are_faults(tmp_path):
    path = grids.write_ntv2(tmp_path / "a.gsb", [(lambda lat, _: np.where(lat > 48.16, -999, 45), 47.5, 10.5, 0.05)])
    assert columns(bignet.from_tables(*levelled(48.14), geoid=path).stations, "geoid") == pytest.approx(45)
    with pytest.raises(bignet.InputError, match="'B' has no geoid height"):
        bignet.from_tables(*levelled(48.17), geoid=path)
    with pytest.raises(bignet.InputError, match=r"none\.gsb: the geoid cannot be read"):
        bignet.from_tables(*levelled(), geoid=tmp_path / "none.gsb")


def test_orthometric_heights_without_a_geoid_are_reported_and_can_get_one_later(tmp_path):
    network = bignet.from_tables(*levelled())
    assert "no geoid for 1 station" in bignet.adjust(network).summary["warnings"][0]
    network.save(tmp_path / "network")
    later = bignet.read(tmp_path / "network", geoid=grids.write_gtx(tmp_path / "a.gtx"))
    assert later.stations["h"][0].as_py() == pytest.approx(145)


def test_a_station_without_coordinates_gets_the_geoid_at_its_approximate_place(tmp_path):
    survey = Survey(1, 3, deflected=False).observe_all("gnss")
    rows = survey.rows()
    rows.stations[2] = {"id": "S2"}
    found = bignet.from_tables(*map(table, rows), geoid=grids.write_gtx(tmp_path / "a.gtx")).stations
    assert found["geoid"][2].as_py() == pytest.approx(
        grids.tilted(survey.marks["S2"].lat, survey.marks["S2"].lon), abs=1e-3
    )


def test_a_campaign_needs_the_geoid_that_its_base_had(tmp_path):
    path = grids.write_gtx(tmp_path / "a.gtx")
    base = bignet.from_tables(*levelled(), geoid=path)._tables
    stations = [{"id": "C", "lat": 48.3, "lon": 11.2}, {"id": "B", "lat": 48.21, "lon": 11.1}]
    folder = Rows(stations, [LEVEL | {"to": "C"}], []).write(tmp_path / "campaign")
    with pytest.raises(bignet.InputError, match=r"'C' has no geoid height, though others have theirs from a\.gtx"):
        gather(folder, True, base)
    found = gather(folder, True, base, geoid=path).stations
    assert_allclose(columns(found, "geoid"), [grids.tilted(48.3, 11.2), grids.tilted(48.2, 11.1)], atol=1e-5)


def test_the_commands_take_a_system_and_a_geoid(tmp_path, run):
    grid = grids.write_gtx(tmp_path / "a.gtx")
    stations = [{"id": name, "easting": 650e3 + 1e3 * k, "northing": 5320e3} for k, name in enumerate("ABC")]
    stations[0] |= {"orthometric_height": 100.0, "fix": "u"}
    first = Rows(stations[:2], [LEVEL], []).write(tmp_path / "first", ".csv")
    second = Rows(stations[2:], [LEVEL | {"from": "B", "to": "C"}], []).write(tmp_path / "second", ".csv")
    assert run("adjust", first, "--crs", "EPSG:25832", "--geoid", grid, "--out", tmp_path / "a")[0] == 0
    assert run("update", tmp_path / "a", second, "--out", tmp_path / "b")[0] == 2
    assert run("update", tmp_path / "a", second, "--geoid", grid, "--out", tmp_path / "b")[0] == 0
    lat, lon, h = columns(bignet.load(tmp_path / "b").stations, "lat", "lon", "h").T
    assert_allclose(h - grids.tilted(lat, lon), [100, 102, 104], atol=1e-5)


@pytest.mark.parametrize("name", WRITERS)
@given(data=st.data())
def test_a_damaged_grid_gives_a_typed_error_or_numbers(tmp_path_factory, name, data):
    path = WRITERS[name](tmp_path_factory.mktemp("grid") / name)
    content = bytearray(path.read_bytes())
    for at in data.draw(st.lists(st.integers(-200, 360), max_size=4)):
        content[at] = data.draw(st.integers(0, 255))
    path.write_bytes(content[: data.draw(st.none() | st.integers(0, len(content)))])
    try:
        found = bignet.from_tables(*levelled(), geoid=path)
    except bignet.InputError as error:
        assert name in str(error)  # noqa: PT017
    else:
        assert np.isfinite(columns(found.stations, "geoid")).all()
