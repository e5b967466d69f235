"""Coordinate systems, frames and epochs, against published figures and Helmert's formula written out."""

import datetime

import numpy as np
import pyproj
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import bignet
from bignet._api.network import gather
from tests.support import oracle
from tests.support.networks import Rows, Survey, columns, table, xyz

MELBOURNE = (-37.8, 145.0)
LEVEL = [{"type": "ellipsoid_height", "from": "A", "value": 2.0, "sigma": 0.001}]


def helmert(shift, arcseconds, ppm=0.0):
    """In the coordinate frame convention, as the matrix and the shift."""
    rx, ry, rz = np.radians(np.array(arcseconds) / 3600)
    return (1 + ppm * 1e-6) * np.array([[1, rz, -ry], [-rz, 1, rx], [ry, -rx, 1]]), np.array(shift)


GDA94_TO_GDA2020 = helmert([0.06155, -0.01087, -0.04019], [-0.0394924, -0.0327221, -0.0328979], -0.009994)


def itrf2014_to_gda2020(epoch):
    return helmert([0, 0, 0], np.array([0.00150379, 0.00118346, 0.00120716]) * (epoch - 2020))


def one(station, **options):
    return bignet.from_tables(table([{"id": "A", "h": 0.0} | station]), table(LEVEL), **options)


def survey_rows(frame=None, epoch=None, centre=MELBOURNE):
    survey = Survey(3, 4, centre, deflected=False)
    for pair in (("S0", "S1"), ("S1", "S2"), ("S2", "S3"), ("S3", "S0")):
        survey.observe("gnss", *pair, hi=0.0, ht=0.0)
    survey.observe("position", "S1", hi=0.0)
    survey.observe("slope_distance", "S0", "S2")
    rows = survey.rows({}, survey.correlate(survey.observations[2:]))
    return rows._replace(observations=[row | {"frame": frame, "epoch": epoch} for row in rows.observations])


def read(rows, **options):
    return bignet.from_tables(*map(table, rows), **options)


def test_the_ordnance_surveys_worked_example_is_read_on_its_own_ellipsoid():
    solution = bignet.adjust(one({"easting": 651409.903, "northing": 313177.270}, crs="EPSG:27700"))
    expected = [52 + 39 / 60 + 27.2531 / 3600, 1 + 43 / 60 + 4.5177 / 3600]
    assert_allclose(columns(solution.stations, "lat", "lon"), expected, rtol=0, atol=2e-8)
    assert solution.summary["reference"] == {"frame": "OSGB36", "crs": "EPSG:4277", "projection": "EPSG:27700"}
    airy = pyproj.Transformer.from_pipeline("+proj=cart +ellps=airy").transform(*expected[::-1], 2.0)
    assert_allclose(xyz(solution), airy, rtol=0, atol=2e-3)


@pytest.mark.parametrize(
    ("code", "lat", "lon", "swapped"),
    [(25832, 48, 9.5, False), (31467, 48, 9.5, True), (5513, 50, 15, True), (2263, 40.7, -74, False),
     (27572, 47, 2, False), (31281, 47, 10, True), (3031, -80, 30, False)],
)  # fmt: skip
def test_any_axis_order_unit_and_prime_meridian_is_understood(code, lat, lon, swapped):
    greenwich = pyproj.CRS({27572: 4275, 31281: 4312}.get(code) or pyproj.CRS(code).geodetic_crs)
    first, second = pyproj.Transformer.from_crs(greenwich, code).transform(lat, lon)
    station = {"easting": second, "northing": first} if swapped else {"easting": first, "northing": second}
    network = one(station, crs=code, length_unit="m")
    assert_allclose(columns(network.stations, "lat", "lon"), [lat, lon], rtol=0, atol=2e-8)
    assert not network.warnings


@pytest.mark.parametrize(
    ("station", "options", "cause"),
    [
        ({"easting": 5e5, "northing": 5e6}, {}, "need a projected system"),
        ({}, {"crs": "EPSG:99999"}, "not a geographic, projected or geocentric"),
        ({}, {"crs": "EPSG:5703"}, "not a geographic, projected or geocentric"),
        ({}, {"crs": "local:nn"}, "the axes of a local system"),
        ({}, {"frame": "GDA2021"}, "EPSG has no reference frame"),
        ({"h": None}, {"frame": "GDA2020", "crs": "local"}, "local network cannot"),
        ({}, {"epoch": 2020}, "must be given with"),
        ({"epoch": "soon"}, {}, "row 1: epoch must be"),
        ({"lat": 48.0, "lon": 11.0, "frame": "GDA94"}, {"frame": "GDA2020"}, "no transformation .* ballpark"),
        ({"lat": 52.0, "lon": -1.0, "frame": "OSGB36"}, {"frame": "ETRS89"}, "needs the grid uk_os_OSTN15"),
        ({"lat": -37.0, "lon": 145.0, "frame": "ITRF2014"}, {"frame": "GDA2020"}, "no epoch is stated"),
        ({"lat": 48.0, "lon": 11.0, "frame": "WGS84", "fix": "en"}, {"frame": "ETRS89"}, "only a null transformation"),
    ],
)
def test_what_cannot_be_done_is_refused(station, options, cause):
    with pytest.raises(bignet.InputError, match=cause):
        one(station, **options)


def test_the_network_stays_off_and_the_users_setting_is_restored(monkeypatch):
    seen, group = [], pyproj.transformer.TransformerGroup

    def watched(*arguments, **options):
        seen.append(pyproj.network.is_network_enabled())
        assert not seen[-1]
        return group(*arguments, **options)

    monkeypatch.setattr(pyproj.transformer, "TransformerGroup", watched)
    setting = [True]  # a stand-in, so that nothing could be fetched even if this test failed
    monkeypatch.setattr(pyproj.network, "is_network_enabled", lambda: setting[-1])
    monkeypatch.setattr(pyproj.network, "set_network_enabled", setting.append)
    one({"lat": -37.0, "lon": 145.0, "frame": "GDA94"}, frame="GDA2020")
    assert seen == [False]
    assert setting[-1]


@pytest.mark.parametrize(
    ("frame", "epoch", "transformation"),
    [("gda94", None, GDA94_TO_GDA2020), ("ITRF2014", datetime.date(2003, 1, 1), itrf2014_to_gda2020(2003))],
)
def test_vectors_and_their_covariances_follow_helmerts_formula(frame, epoch, transformation):
    rows, (matrix, shift) = survey_rows(frame, epoch), transformation
    found = read(rows, frame="EPSG:7844")
    moved = found.observations.to_pylist()
    for before, after in zip(rows.observations[:5], moved, strict=False):
        expected = matrix @ oracle.observed(before) + shift * (before["type"] == "position")
        assert_allclose(oracle.observed(after), expected, rtol=0, atol=1e-6)
    assert moved[5]["value"] == rows.observations[5]["value"]
    turn = scipy.linalg.block_diag(*[matrix] * 5, 1)
    expected = turn @ oracle.covariance_matrix(rows.observations, rows.covariances) @ turn.T
    assert_allclose(oracle.covariance_matrix(moved, found.covariances.to_pylist()), expected, rtol=0, atol=1e-15)
    assert bignet.adjust(found).summary["reference"] == {"frame": "GDA2020", "crs": "EPSG:7843"}


def test_transforming_and_adjusting_commute_with_held_and_weighted_stations_and_a_geoid():
    survey = Survey(5, 4, MELBOURNE).observe_all("slope_distance", "level", "zenith", "gnss")
    rows = survey.rows({"S0": "enu"}, offset=0.001)
    rows.stations[1] |= {"sigma_e": 0.002, "sigma_n": 0.002, "sigma_u": 0.002}
    before, after = (bignet.adjust(read(rows, crs=4939, **more)) for more in ({}, {"frame": "GDA2020"}))
    assert_allclose(xyz(after), xyz(before) @ GDA94_TO_GDA2020[0].T + GDA94_TO_GDA2020[1], rtol=0, atol=2e-5)
    assert after.summary["vtpv"] == pytest.approx(before.summary["vtpv"], rel=2e-3)


def test_a_classical_datum_is_transformed_to_another_ellipsoid():
    network = one({"lat": 47.0, "lon": 8.0, "h": 500.0}, crs="EPSG:4150", frame="CHTRS95")  # CH1903+
    bessel = pyproj.Transformer.from_pipeline("+proj=cart +ellps=bessel").transform(8, 47, 500)
    lat, lon, h = columns(network.stations, "lat", "lon", "h")
    assert_allclose(
        oracle.CARTESIAN.transform(lon, lat, h), np.add(bessel, [674.374, 15.056, 405.346]), rtol=0, atol=1e-5
    )


def test_mixed_frames_are_kept_by_reading_and_refused_by_adjusting(tmp_path):
    rows = survey_rows("ITRF2014", 2010.0)
    rows.observations[1] |= {"frame": "GDA94"}
    read(rows).save(tmp_path / "network")
    with pytest.raises(bignet.InputError, match="row 2: the observations are in several reference frames"):
        bignet.adjust(tmp_path / "network")
    assert xyz(bignet.adjust(bignet.read(tmp_path / "network", frame="GDA2020"))).tolist() == (
        xyz(bignet.adjust(read(rows, frame="GDA2020"))).tolist()
    )


def test_a_result_is_labelled_by_what_ties_it_down_and_other_frames_are_reported():
    summary = bignet.adjust(read(survey_rows("ITRF2014", 2010.0), crs=7843)).summary
    assert summary["reference"] == {"frame": "ITRF2014", "crs": "EPSG:7912", "epoch": 2010.0}
    assert "input in GDA2020 is used as it stands" in summary["warnings"][0]


def test_another_epoch_needs_a_plate():
    rows = survey_rows("ITRF2014", 2010.0)
    options = {"frame": "ITRF2014", "epoch": "2020-01-01"}
    with pytest.raises(bignet.InputError, match=r"row 5: 1 position in ITRF2014 at another epoch .* --plate"):
        read(rows, **options)
    still, moved = (read(rows, plate=plate, **options).observations.to_pylist()[4] for plate in ("none", "aust"))
    assert_allclose(oracle.observed(still), oracle.observed(rows.observations[4]), rtol=0, atol=0)
    # Australia's own model of its plate, which differs from ITRF2020's by under a millimetre a year.
    assert_allclose(oracle.observed(moved), itrf2014_to_gda2020(2010)[0] @ oracle.observed(still), rtol=0, atol=0.01)


@pytest.mark.parametrize("format", ["parquet", "csv"])
@pytest.mark.parametrize(
    ("crs", "station"),
    [("local:sw", {"x": 1.0, "y": 2.0, "h": None}), (31281, {"easting": 100.0, "northing": 5.2e6}),
     ("+proj=longlat +a=6370000 +rf=300", {"lat": 1.0, "lon": 2.0})],
)  # fmt: skip
def test_a_saved_network_keeps_its_space_and_reference(tmp_path, crs, station, format):
    network = one(station, crs=crs)
    network.save(tmp_path / "network", format=format)
    for paths in ([tmp_path / "network"], (tmp_path / "network").glob(f"*.{format}")):
        again = bignet.read(*paths)
        assert (again._tables.space, again._tables.reference) == (network._tables.space, network._tables.reference)
        assert again.stations == network.stations
    with pytest.raises(bignet.InputError, match="states another coordinate system"):
        bignet.read(tmp_path / "network", crs=4326)


def test_a_campaign_gets_the_system_frame_and_stations_of_its_base(tmp_path):
    base = read(survey_rows(), crs=7855)._tables
    baseline = survey_rows("ITRF2014", 2000.0).observations[0] | {"id": "new", "to": "N"}
    folder = Rows([{"id": "N", "easting": 5e5, "northing": 5.8e6}], [baseline], []).write(tmp_path / "campaign")
    campaign = gather(folder, True, base)
    assert campaign._tables.reference == base.reference
    assert campaign.stations["lon"].to_pylist() == pytest.approx([147])
    expected = itrf2014_to_gda2020(2000)[0] @ oracle.observed(baseline)
    assert_allclose(oracle.observed(campaign.observations.to_pylist()[0]), expected, rtol=0, atol=1e-7)
    with pytest.raises(bignet.InputError, match="an update cannot change that"):
        gather(folder, True, base, frame="GDA94")
    with pytest.raises(bignet.InputError, match="unknown station 'N'"):
        gather(Rows([], [baseline], []).write(tmp_path / "other"), True, base)


def test_a_campaign_on_local_axes_needs_no_option(tmp_path):
    base = one({"x": 1.0, "y": 2.0, "h": None}, crs="local:ne")._tables
    folder = Rows([{"id": "B", "x": 3.0, "y": 4.0}], LEVEL, []).write(tmp_path / "campaign")
    assert gather(folder, True, base)._tables.stations.geodetic[0, :2].tolist() == [3, 4]
    with pytest.raises(bignet.InputError, match="same local axes"):
        gather(folder, True, base, crs="local:en")
