import csv
import sqlite3
import struct
from contextlib import closing

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pyproj import Transformer

import bignet
from bignet._api.exporting import export
from bignet.formats.sinex import read_prior
from tests.support import oracle, sinex
from tests.support.networks import Survey, columns, mixed_network, table, xyz


def adjusted(rows, **options):
    return bignet.adjust(bignet.from_tables(*map(table, rows), **options))


def gnss_rows(centre=(48.0, 11.0), names=None, fix=None):
    rows = Survey(1, len(names or "abcd"), centre).observe_all("gnss").rows(fix)
    new = dict(zip((row["id"] for row in rows.stations), names or (), strict=False))
    for row in rows.stations + rows.observations:
        row |= {key: new[row[key]] for key in ("id", "from", "to") if row.get(key) in new}
    return rows


def stated(rows, **reference):
    return rows._replace(stations=[row | reference for row in rows.stations])


def read_csv(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def figures(rows, *names):
    return np.array([[float(row[name] or "nan") for name in names] for row in rows])


def features(path, layer):
    """Rows as dicts, with `geom` as an array of vertices."""
    with closing(sqlite3.connect(path)) as database:
        database.row_factory = sqlite3.Row
        rows = [dict(row) for row in database.execute(f"SELECT * FROM {layer}")]
        indexed = database.execute(f"SELECT count(*) FROM rtree_{layer}_geom").fetchone()[0]
        assert database.execute(f"SELECT rtreecheck('rtree_{layer}_geom')").fetchone()[0] == "ok"
    assert indexed == sum(row["geom"] is not None for row in rows)
    for row in rows:
        if blob := row["geom"]:
            assert blob[:3] == b"GP\0"
            binary = blob[8 + 32 * (blob[3] >> 1 & 7) :]
            order, kind, row["srs_id"] = *struct.unpack_from("<BI", binary), struct.unpack_from("<i", blob, 4)[0]
            assert order == 1
            row["geom"] = np.frombuffer(binary, "<f8", offset=1 + 4 * kind).reshape(-1, 2)
    return rows


@pytest.fixture(scope="module")
def mixed():
    return mixed_network(1).adjust()


def test_csv_keeps_every_digit(mixed, tmp_path):
    for expected, options in ((mixed.stations, {}), (mixed.observations, {"observations": True})):
        assert export(mixed, tmp_path / "a.CSV", overwrite=True, **options) == ()
        rows = read_csv(tmp_path / "a.CSV")
        assert [row["id"] for row in rows] == expected["id"].to_pylist()
        names = [field.name for field in expected.schema if pa.types.is_floating(field.type)]
        np.testing.assert_array_equal(figures(rows, *names), columns(expected, *names))


def test_formulas_stay_text_and_are_read_back(tmp_path):
    names = ["=1+1", "+SUM(A1)", "-2", "@x", "'=3", "\t=4", "a=b", "'t Hoekje", 'Ž,"1"']
    rows = gnss_rows((-33.0, -70.0), names)
    rows.observations[0]["group"] = "=cmd|x"
    export(solution := rows.adjust(), tmp_path / "stations.csv")
    found = read_csv(tmp_path / "stations.csv")
    assert [row["id"] for row in found] == ["'" + name for name in names[:6]] + names[6:]
    assert float(found[0]["lat"]) < 0
    assert bignet.read(tmp_path / "stations.csv").stations["id"].to_pylist() == names
    export(solution, tmp_path / "b.csv", observations=True, stations=["=1+1"])
    found = read_csv(tmp_path / "b.csv")
    assert (len(found), found[0]["group"], found[0]["from"]) == (8 * 3, "'=cmd|x", "'=1+1")


@pytest.mark.parametrize(
    ("centre", "frame", "code"),
    [
        ((48.0, 11.0), "EPSG:4258", 25832),
        ((48.0, 11.0), "EPSG:4314", 31468),  # northing first
        ((47.0, 2.0), "EPSG:4275", 27572),  # grads from Paris
        ((49.0, -1.0), "EPSG:4258", 3035),
        ((34.0, -118.0), "EPSG:4269", 2229),  # feet
        ((50.0, 15.0), "EPSG:4156", 5513),  # southing and westing
    ],
)
def test_projections_agree_with_proj(tmp_path, centre, frame, code):
    solution = adjusted(gnss_rows(centre), crs=frame)
    expected = np.transpose(Transformer.from_crs(frame, code, always_xy=True).transform(
        solution.stations["lon"].to_pylist(), solution.stations["lat"].to_pylist()
    ))  # fmt: skip
    for name in ("a.csv", "a.gpkg"):
        assert export(solution, tmp_path / name, crs=f"EPSG:{code}") == ()
    found = figures(read_csv(tmp_path / "a.csv"), "easting", "northing")
    assert_allclose(found[:, ::-1] if code == 5513 else found, expected, rtol=0, atol=1e-3 if code == 27572 else 1e-6)
    points = features(tmp_path / "a.gpkg", "stations")
    assert_allclose(np.vstack([row["geom"] for row in points]), expected, rtol=0, atol=1e-3)
    assert points[0]["srs_id"] == code


def test_a_change_of_frame_needs_an_epoch_and_is_reported(tmp_path):
    rows = gnss_rows((-35.0, 149.0))
    with pytest.raises(bignet.InputError, match="states no epoch"):
        export(adjusted(rows, crs="EPSG:7912"), tmp_path / "a.csv", crs="EPSG:7855")
    solution = adjusted(stated(rows, frame="ITRF2014", epoch=2030.0), crs="EPSG:7912")
    assert "ITRF2014 to GDA2020" in export(solution, tmp_path / "a.snx", crs="EPSG:7855")[0]
    assert "REFERENCE FRAME: GDA2020" in (tmp_path / "a.snx").read_text()
    # The published rotation of the Australian plate, in milliarcseconds a year, undone for ten years.
    rotation = np.radians(np.array([1.50379, 1.18346, 1.20716]) / 3.6e6) * 10
    expected = xyz(solution) - np.cross(rotation, xyz(solution))
    assert_allclose(read_prior(tmp_path / "a.snx").stations.xyz, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("frame", "crs", "message"),
    [
        (None, "EPSG:31468", "another ellipsoid, and the result states no frame"),
        ("EPSG:4258", "EPSG:7855", "no transformation"),
        ("EPSG:4258", "EPSG:25832+5715", "not a system of heights"),
        ("EPSG:4657", "EPSG:3052", "PROJ cannot compute coordinates in EPSG:3052"),
        ("EPSG:4258", "nonsense", "not a geographic"),
        ("EPSG:4258", "local", "cannot be exported as a local one"),
    ],
)
def test_no_transformation_is_guessed(tmp_path, frame, crs, message):
    with pytest.raises(bignet.InputError, match=message):
        export(adjusted(gnss_rows(), crs=frame), tmp_path / "a.csv", crs=crs)
    assert not list(tmp_path.iterdir())


def test_null_transformations_and_far_zones_are_reported(mixed, tmp_path):
    first, second = export(mixed, tmp_path / "a.csv", crs="EPSG:25835")
    assert "No datum transformation is made" in first
    export(mixed, tmp_path / "a.snx", crs="EPSG:4258")
    assert "ETRS89" not in (tmp_path / "a.snx").read_text()
    assert "not meant for the place of 6 stations" in second
    assert "moves no station" in export(adjusted(gnss_rows(), crs="EPSG:4258"), tmp_path / "b.csv", crs="EPSG:4326")[0]


@pytest.mark.parametrize(("centre", "crs"), [((48.0, 11.0), None), ((-17.0, 180.0), None), ((48.0, 11.0), "EPSG:3035")])
def test_geopackage_geometry(tmp_path, centre, crs):
    solution = mixed_network(2, centre=centre).adjust()
    export(solution, path := tmp_path / "a.gpkg", crs=crs)
    stations = {row["id"]: row for row in features(path, "stations")}
    back = Transformer.from_crs(crs or 4258, 4258, always_xy=True)

    def offsets(name, vertices):
        """Metres east and north of a station."""
        lon, lat = back.transform(*vertices.T.tolist())
        azimuth, _, length = oracle.GEOD.inv(*([stations[name][key]] * len(lon) for key in ("lon", "lat")), lon, lat)
        return np.array(length)[:, None] * np.column_stack([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])

    lines = features(path, "observations")
    assert [row["w"] for row in lines] == solution.observations["w"].to_pylist()
    for row in lines:
        names = [row[key] for key in ("back", "from", "to") if row[key]]
        assert (row["geom"] is None) == (len(names) == 1)
        if len(names) > 1:
            assert all(abs(offsets(name, at[None])).max() < 1e-3 for name, at in zip(names, row["geom"], strict=True))
            assert crs or np.ptp(row["geom"][:, 0]) < 1
    ellipses = [row for row in features(path, "ellipses") if not set(stations[row["id"]]["fix"]) & set("en")]
    assert len(ellipses) >= 3
    for row in ellipses:
        on = offsets(row["id"], row["geom"]) / row["magnification"]
        weight = np.linalg.inv(solution.covariance([row["id"]], local=True)[:2, :2])
        assert_allclose(np.einsum("ai,ij,aj->a", on, weight, on), 1, rtol=1e-3)
        assert (row["geom"][0] == row["geom"][-1]).all()


def test_chosen_stations_keep_their_lines(tmp_path):
    export(solution := gnss_rows().adjust(), path := tmp_path / "a.gpkg", stations=["S3", "S1", "S3"])
    assert [row["id"] for row in features(path, "stations")] == ["S3", "S1"]
    lines = features(path, "observations")
    assert len(lines) == 5 * 3
    assert_allclose(lines[0]["geom"], columns(solution.stations, "lon", "lat")[:2], rtol=0, atol=1e-12)


def test_a_local_network_is_drawn_north_up(tmp_path):
    stations = [{"id": "A", "x": 0, "y": 0, "fix": "en"}, {"id": "B", "x": 30, "y": 40}]
    observations = [
        {"type": "horizontal_distance", "from": "A", "to": "B", "value": 50, "sigma": 0.01},
        {"type": "azimuth", "from": "A", "to": "B", "value": np.degrees(np.arctan2(40, 30)), "sigma": 1},
    ]
    solution = adjusted([stations, observations], crs="local:ne")
    export(solution, path := tmp_path / "a.gpkg")
    point, ellipse = features(path, "stations")[1], features(path, "ellipses")[0]
    assert_allclose([*point["geom"][0], point["x"], point["srs_id"]], [40, 30, 30, -1])
    assert_allclose(abs(ellipse["geom"][0] - [40, 30]), np.array([0.008, 0.006]) * ellipse["magnification"])
    for name, options in (("a.snx", {}), ("a.csv", {"crs": "EPSG:4326"})):
        with pytest.raises(bignet.InputError, match="network is local"):
            export(solution, tmp_path / name, **options)


def test_a_levelling_network_has_no_geometry(tmp_path):
    level = {"type": "level", "from": "A", "to": "B", "value": 2, "sigma": 0.001}
    solution = adjusted([[{"id": "A", "h": 1, "fix": "u"}, {"id": "B"}], [level]], crs="EPSG:4258")
    warnings = export(solution, path := tmp_path / "a.gpkg")
    assert "2 stations (A, B): they have no geometry" in warnings[0]
    assert [(row["geom"], row["h"]) for row in features(path, "stations")] == [(None, 1), (None, pytest.approx(3))]
    assert (len(features(path, "observations")), features(path, "ellipses")) == (1, [])
    export(solution, tmp_path / "a.csv", crs="EPSG:25832")
    assert_allclose(figures(read_csv(tmp_path / "a.csv"), "easting", "h"), [[np.nan, 1], [np.nan, 3]])
    with pytest.raises(bignet.InputError, match="needs all three coordinates"):
        export(solution, tmp_path / "a.snx")


def assert_round_trip(solution, path, names):
    export(solution, path, stations=names, overwrite=True)
    assert max(map(len, path.read_text("ascii").splitlines())) <= 80
    again, covariance = bignet.adjust(bignet.read(path)), solution.covariance(names)
    assert again.stations["id"].to_pylist() == names
    rows = [solution.stations["id"].to_pylist().index(name) for name in names]
    assert_allclose(xyz(again).reshape(-1, 3), xyz(solution)[rows], rtol=0, atol=1e-7)
    assert_allclose(again.covariance(names), covariance, rtol=0, atol=1e-7 * covariance.max())
    return again


@settings(max_examples=12)
@given(
    names=st.lists(st.text("aA0é中 %*-\n", min_size=1, max_size=20), min_size=4, max_size=4, unique=True),
    fix=st.sampled_from(["", "u", "en"]),
)
def test_sinex_keeps_ids_held_components_and_covariance(tmp_path_factory, names, fix):
    solution = gnss_rows((-0.2, -70.0), names, {"S0": "enu", "S1": fix}).adjust()
    again = assert_round_trip(solution, path := tmp_path_factory.getbasetemp() / "a.snx", names[::-1])
    assert again.stations["fix"].to_pylist() == ["", "", fix, "enu"]
    prior = read_prior(path)
    assert prior.local
    assert_allclose(prior.matrix.toarray(), solution.covariance(names[::-1], local=True), rtol=0, atol=1e-11)


@pytest.mark.parametrize("name", ["STR1AUSPOS.SNX", "TEST_ITRF05.SNX"])
def test_real_sinex_files_survive_a_round_trip(reference, tmp_path, name):
    def stated_in(path):
        """By the columns of the specification."""
        text = path.read_text()
        estimates, matrix = (
            [line for line in text.split(f"SOLUTION/{title}")[1].splitlines()[1:] if line[0] == " "]
            for title in ("ESTIMATE", "MATRIX_ESTIMATE")
        )
        elements = {
            (int(line[:6]), int(line[6:12]) + k): float(field)
            for line in matrix
            for k in range(3)
            if (field := line[13 + 22 * k : 34 + 22 * k].strip())
        }
        return [line[:44] for line in estimates], [float(line[47:68]) for line in estimates], elements

    solution = bignet.adjust(bignet.read(source := reference / "sinex" / name))
    assert_round_trip(solution, tmp_path / name, solution.stations["id"].to_pylist())
    (names, values, elements), written = stated_in(source), stated_in(tmp_path / name)
    assert written == (names, pytest.approx(values, rel=0, abs=2e-8), pytest.approx(elements, rel=0, abs=1e-17))


def test_sinex_keeps_its_frame_and_epoch(tmp_path):
    codes, coordinates, covariance = sinex.sites(2)
    text = sinex.solution(sinex.named(codes), coordinates, covariance)
    (tmp_path / "a.snx").write_text(text.replace("%END", sinex.block("FILE/COMMENT", [" Frame: ITRF2014"]) + "%END"))
    solution = bignet.adjust(tmp_path / "a.snx")
    assert assert_round_trip(solution, tmp_path / "b.snx", codes).summary["reference"] == solution.summary["reference"]
    assert sinex.EPOCH in (tmp_path / "b.snx").read_text()


@pytest.mark.parametrize("name", ["a.snx", "a.parquet"])
def test_an_export_serves_as_a_prior(tmp_path, name):
    rows = gnss_rows(fix={"S0": "enu", "S1": "u"})
    deflections = [{key: row[key] for key in ("id", "geoid", "xi", "eta")} for row in rows.stations]  # not in SINEX
    campaign = bignet.from_tables(table(deflections), table(rows.observations[4:]))
    export(rows._replace(observations=rows.observations[:4]).adjust(), tmp_path / name)
    later, whole = (
        bignet.adjust(campaign, priors=[tmp_path / name]),
        rows.adjust(),
    )
    names = whole.stations["id"].to_pylist()
    order = [later.stations["id"].to_pylist().index(name) for name in names]
    assert_allclose(xyz(later)[order], xyz(whole), rtol=0, atol=1e-6)
    assert_allclose(later.covariance(names), whole.covariance(names), rtol=0, atol=1e-10)


def test_a_free_network_survives_sinex(tmp_path):
    solution, names = gnss_rows(fix={}).adjust(free=True), ["S0", "S1", "S2", "S3"]
    export(solution, tmp_path / "a.snx")
    again = bignet.adjust(tmp_path / "a.snx", free=True)
    assert_allclose(xyz(again), xyz(solution), rtol=0, atol=1e-7)
    assert_allclose(again.covariance(names), solution.covariance(names), rtol=0, atol=1e-11)


def test_a_quick_update_exports_what_it_has(tmp_path):
    solution = bignet.adjust(bignet.simulate(60, gnss_only=True)[0])
    quick = solution.update(remove=solution.observations["id"][-1:].to_pylist(), quick=True)
    known = [row["id"] for row in quick.stations.to_pylist() if row["ellipse_major"]]
    assert 0 < len(known) < 30
    assert "no ellipse" in export(quick, tmp_path / "a.gpkg")[0]
    assert [row["id"] for row in features(tmp_path / "a.gpkg", "ellipses")] == known
    export(quick, tmp_path / "a.csv")
    assert sum(row["sd_e"] == "" for row in read_csv(tmp_path / "a.csv")) == quick.stations["sd_e"].null_count
    assert_round_trip(quick, tmp_path / "a.snx", quick.stations["id"].to_pylist()[20:24])


def test_dna_stations_are_the_adjusted_ones(tmp_path):
    export(solution := adjusted(gnss_rows((-35.0, 149.0)), crs="EPSG:7844"), tmp_path / "a.stn", stations=["S2", "S0"])
    found = bignet.read(tmp_path / "a.stn").stations
    assert (found["id"].to_pylist(), found["fix"].to_pylist()) == (["S2", "S0"], ["", "enu"])
    for name, tolerance in (("lat", 1e-9), ("lon", 1e-9), ("h", 1e-4)):
        assert_allclose(columns(found, name), columns(solution.stations, name)[[2, 0]], rtol=0, atol=tolerance)
    assert "GDA2020" in (tmp_path / "a.stn").read_text()


def test_the_command(run, mixed, tmp_path, monkeypatch):
    mixed.save(result := tmp_path / "result")
    out = tmp_path / "a.csv"
    assert run("export", result, "--out", out, "--stations", "S4, S2", "--stations", "S0")[0] == 0
    assert [row["id"] for row in read_csv(out)] == ["S4", "S2", "S0"]
    monkeypatch.setattr("bignet._api.exporting.MOST_STATIONS", 5)
    for arguments, message in (
        ((out,), "already exists"),
        ((tmp_path / "a.dwg",), "must be one of .csv"),
        ((out, "--overwrite", "--stations", "S1,Q"), "unknown station 'Q'"),
        ((out, "--overwrite", "--stations", ""), "no station is named"),
        ((tmp_path / "a.snx",), "at most 5 stations"),
        ((tmp_path / "a.gpkg", "--observations"), "only a .csv"),
    ):
        status, _, err = run("export", result, "--out", *arguments)
        assert (status, message in err) == (2, True), err
    assert (len(read_csv(out)), sorted(tmp_path.iterdir())) == (3, [out, result])
    status, _, err = run("export", result, "--out", tmp_path / "a.snx", "--stations", "S4")
    assert (status, "no frame and no epoch" in err) == (0, True)
