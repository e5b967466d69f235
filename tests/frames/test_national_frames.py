"""National frames against published test points, and what PROJ cannot do."""

import os
import re
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

import bignet
from bignet.geodesy.crs import find_frame
from tests.support import grids, oracle
from tests.support.cases import said
from tests.support.networks import Rows, columns, table

# EUREF Technical Note 1 (2024), appendix B; the GDA2020 Technical Manual, 3.1.1 and 3.3.1; IOGP's guidance note 7-2.
EUREF_2010, EUREF_2020 = (4027893.6750, 307045.9069, 4919475.1721), (4027893.5389, 307046.0755, 4919475.2745)
PUBLISHED = [
    ("ITRF2020@2010", EUREF_2010, "ETRF2000", (4027894.0053, 307045.5939, 4919474.9083), 2e-4),
    ("ITRF2020@2010", EUREF_2010, "ETRF2014", (4027893.9620, 307045.5480, 4919474.9553), 2e-4),
    ("ITRF2020@2010", EUREF_2010, "ETRF2020", (4027893.9585, 307045.5550, 4919474.9619), 2e-4),
    ("IGS20@2020", EUREF_2020, "ETRF2000", (4027894.0033, 307045.5889, 4919474.9047), 2e-4),
    ("IGb20@2020", EUREF_2020, "ETRF2020", (4027893.9574, 307045.5561, 4919474.9643), 2e-4),
    ("ITRF2020@2010", EUREF_2010, "IGb14", (4027893.6719, 307045.9064, 4919475.1704), 2e-4),
    (
        "GDA94",
        (-4052051.7643, 4212836.2017, -2545106.0245),
        "GDA2020",
        (-4052052.7379, 4212835.9897, -2545104.5898),
        2e-4,
    ),
    (
        "ITRF2014@2018",
        (-4052052.6588, 4212835.9938, -2545104.6946),
        "GDA2020",
        (-4052052.7373, 4212835.9835, -2545104.5867),
        2e-4,
    ),
    (
        "ITRF2008@2013.9",
        (-3789470.710, 4841770.404, -1690893.952),
        "GDA94",
        (-3789470.004, 4841770.686, -1690895.108),
        1e-3,
    ),
]


def point(xyz, **more):
    return table([{"id": "A", "fix": "enu", **dict(zip("xyz", xyz, strict=True)), **more}])


@pytest.mark.parametrize(("source", "start", "target", "end", "metres"), PUBLISHED)
def test_published_points(source, start, target, end, metres):
    if find_frame(target) is None:
        pytest.skip(f"this PROJ is older than {target}")
    network = bignet.from_tables(point(start), None, input_frame=source, frame=target)
    assert_allclose(columns(network.stations, *"xyz").ravel(), end, rtol=0, atol=metres)


def test_canadas_frame():
    """The figures that the csrspy package tests against."""
    station = {"id": "A", "lat": 48.428421, "lon": -123.365646, "h": 0.0}
    network = bignet.from_tables(table([station]), None, input_frame="ITRF2014@2010", frame="NAD83(CSRS)v7")
    lat, lon, h = columns(network.stations, "lat", "lon", "h").ravel()
    found = [*pyproj.Proj(proj="utm", zone=10, ellps="GRS80")(lon, lat), h]
    assert_allclose(found, [472952.399, 5363983.346, 0.291], rtol=0, atol=1e-3)


@pytest.mark.parametrize("plate", [None, "EURA"])
def test_a_plate_fixed_frame_never_moves_with_the_plate_again(plate):
    network = bignet.from_tables(
        point(EUREF_2020), None, input_frame="ITRF2020@2020", frame="ETRF2000", epoch=2010, plate=plate
    )
    assert_allclose(columns(network.stations, *"xyz").ravel(), PUBLISHED[3][3], rtol=0, atol=2e-4)
    assert bool(said(network, "unused_option")) == bool(plate)


def test_which_frames_move():
    moving = ["ITRF97", "ITRF2014", "IGS20", "ATRF2014", "WGS 84 (G1762)"]
    fixed = ["ETRF89", "ETRF2000", "ETRF2014", "ETRS89", "GDA2020", "NAD83(2011)", "NZGD2000", "SIRGAS 2000"]
    assert [name for name in moving + fixed if find_frame(name).dynamic] == moving


def test_every_igs_frame_is_its_itrf():
    names = "IGS97 IGS00 IGb00 IGS05 IGS08 IGb08 IGS14 igb14 IGS20 IGb20 IGc20 EPSG:9019"
    years = "97 2000 2000 2005 2008 2008 2014 2014 2020 2020 2020 2014"
    assert [find_frame(name).name for name in names.split()] == ["ITRF" + year for year in years.split()]
    assert find_frame("IGS21") is None


def test_velocities_change_with_the_frame():
    """The same appendix gives the velocity in both frames."""
    lon, lat, _ = oracle.CARTESIAN.transform(*EUREF_2010, direction="INVERSE")
    axes = oracle.axes(lat, lon)
    stations = point(EUREF_2010, **dict(zip(("ve", "vn", "vu"), axes @ [-0.01361, 0.01686, 0.01024], strict=True)))
    network = bignet.from_tables(stations, None, input_frame="ITRF2020@2010", frame="ETRF2000")
    found = axes.T @ columns(network.stations, "ve", "vn", "vu").ravel()
    assert_allclose(found, [-0.00020, -0.00050, -0.00036], rtol=0, atol=2e-5)


def test_no_error_of_projs_escapes():
    with pytest.raises(bignet.InputError, match="cannot carry out the projection"):
        bignet.from_tables(table([{"id": "A", "easting": 5e5, "northing": 5e5}]), None, crs="EPSG:3052")
    brazil = table([{"id": "A", "lat": -15.9, "lon": -47.9, "h": 1100.0}])
    with pytest.raises(bignet.InputError, match=r"from ITRF2020 to SIRGAS 2000 .* at 2000.4; give --plate"):
        bignet.from_tables(brazil, None, input_frame="ITRF2020@2025", frame="SIRGAS 2000")
    chile = table([{"id": "A", "lat": -33.4, "lon": -70.6, "h": 600.0}])
    with pytest.raises(bignet.InputError, match="from ITRF2000 to SIRGAS-Chile 2002"):
        bignet.from_tables(chile, None, input_frame="ITRF2000@2025", frame="SIRGAS-Chile 2002")


BRASILIA = np.array([4115014.07, -4550641.66, -1741443.74])
SOAM = np.radians(np.array([-0.261, -0.282, -0.157]) / 3.6e6)  # a year


def itrf2000(xyz, year):
    """From ITRF2020, by IGN's parameters."""
    shift = np.array([-0.2, 0.8, -34.2]) + np.array([0.1, 0.0, -1.7]) * (year - 2015)
    return xyz * (1 + 1e-9 * (2.25 + 0.11 * (year - 2015))) + 1e-3 * shift


IN_SIRGAS = itrf2000(BRASILIA + np.cross(SOAM, BRASILIA) * (2000.4 - 2025), 2000.4)


@pytest.mark.parametrize(
    ("source", "start", "options", "end"),
    [
        ("ITRF2020@2025", BRASILIA, {"frame": "ITRF2000", "epoch": 2000.4}, IN_SIRGAS),
        ("ITRF2020@2025", BRASILIA, {"frame": "SIRGAS 2000"}, IN_SIRGAS),
        ("ITRF2000@2025", itrf2000(BRASILIA, 2025), {"frame": "SIRGAS 2000"}, IN_SIRGAS),
        ("SIRGAS 2000", IN_SIRGAS, {"frame": "ITRF2020", "epoch": 2025}, BRASILIA),
    ],
)
def test_a_plate_leads_to_the_same_place_in_any_itrf(source, start, options, end):
    network = bignet.from_tables(point(start), None, input_frame=source, plate="SOAM", **options)
    assert_allclose(columns(network.stations, *"xyz").ravel(), end, rtol=0, atol=1e-5)
    assert bool(said(network, "rigid_plate")) == ("SIRGAS" in source + options["frame"])
    assert not said(network, "unused_option")


def baseline_from(xyz, velocity, **options):
    """To a station 1 km away, which nothing else observes, in 2025."""
    stations = table([{"id": "A", "fix": "enu", **dict(zip("xyz", xyz, strict=True)), **velocity}, {"id": "B"}])
    variances = {"cxx": 1e-6, "cyy": 1e-6, "czz": 1e-6, "cxy": 0.0, "cxz": 0.0, "cyz": 0.0}
    row = {"type": "gnss", "from": "A", "to": "B", "dx": 1e3, "dy": 0.0, "dz": 0.0, "epoch": 2025.0, **variances}
    return bignet.adjust(bignet.from_tables(stations, table([row]), input_frame=options.pop("input_frame")), **options)


@pytest.mark.parametrize(("frame", "moves"), [("ETRF2000", False), ("WGS 84", True)])
def test_a_plate_does_not_move_stations_without_a_velocity_in_its_own_frame(frame, moves):
    velocity = {"ve": 0.0, "vn": 0.0, "vu": 1e-9}
    solution = baseline_from(EUREF_2010, velocity, input_frame=f"{frame}@2010", epoch=2010, plate="EURA")
    start, end = columns(solution.stations, *"xyz")
    eurasia = np.radians(np.array([-0.085, -0.519, 0.753]) / 3.6e6)
    assert_allclose(end - start, [1e3, 0, 0] - 15 * moves * np.cross(eurasia, end), rtol=0, atol=1e-4)
    assert bool(said(solution, "unused_option")) != moves


def test_given_velocities_give_a_geopackage_its_epoch_in_a_plate_fixed_frame(tmp_path):
    baseline_from(EUREF_2010, {"vu": -0.01}, input_frame="ETRF2000@2010", epoch=2010).export(tmp_path / "a.gpkg")
    with closing(sqlite3.connect(tmp_path / "a.gpkg")) as database:
        assert database.execute("SELECT max(epoch) FROM gpkg_spatial_ref_sys").fetchone() == (2010,)


def test_an_export_to_sirgas_needs_its_epoch(tmp_path):
    velocity = {"ve": 0.0, "vn": 0.0, "vu": 0.0, "epoch": 2025.0}
    options = {"input_frame": "ITRF2020", "frame": "ITRF2020", "plate": "SOAM"}
    with pytest.raises(bignet.InputError, match=r"only for coordinates at 2000\.4"):
        baseline_from(BRASILIA, velocity, epoch=2025, **options).export(tmp_path / "a.csv", crs="EPSG:4988")
    baseline_from(BRASILIA, {"epoch": 2025.0}, epoch=2000.4, **options).export(tmp_path / "a.csv", crs="EPSG:4988")
    found = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True, usecols=list("xyz"))[0]
    assert_allclose(found.tolist(), IN_SIRGAS, rtol=0, atol=1e-5)


@pytest.mark.parametrize(("frame", "warned"), [("UCS-2000", True), ("ETRF2000", False), ("ITRF93", False)])
def test_a_transformation_without_the_plates_motion_is_reported(frame, warned):
    kyiv = table([{"id": "A", "lat": 50.4, "lon": 30.5, "h": 200.0}])
    network = bignet.from_tables(kyiv, None, input_frame="ITRF2020@2025", frame=frame)
    assert bool(said(network, "unmodelled_motion")) == warned


def test_the_realisation_that_stands_for_an_ensemble_is_named():
    network = bignet.from_tables(point(EUREF_2020), None, input_frame="ITRF2020@2020", frame="ETRS89")
    assert said(network, "frame_ensemble")
    assert not said(
        bignet.from_tables(point(EUREF_2020), None, input_frame="ETRF2000", frame="ETRS89"), "frame_ensemble"
    )


def test_a_grid_is_found_where_the_advice_says(tmp_path):
    folder = Rows([{"id": "A", "lat": 48.0, "lon": 11.0, "h": 0.0}], [], []).write(tmp_path / "network")
    with pytest.raises(bignet.InputError, match="PROJ_USER_WRITABLE_DIRECTORY") as refusal:
        bignet.read(folder, crs="EPSG:4314", frame="ETRS89")
    assert pyproj.datadir.get_user_data_dir() in str(refusal.value)
    shift = [(lambda lat, _: 0 * lat + 3.6, grids.SOUTH, grids.WEST, grids.STEP)]  # arcseconds to the north
    grids.write_ntv2(tmp_path / re.search(r"needs the grid (\S+);", str(refusal.value))[1], shift)
    code = f"import bignet; print(bignet.read({str(folder)!r}, crs=4314, frame='ETRS89').stations['lat'][0])"
    variables = os.environ | {"PROJ_USER_WRITABLE_DIRECTORY": str(tmp_path)}
    found = subprocess.run([sys.executable, "-c", code], env=variables, capture_output=True, text=True, check=True)
    assert float(found.stdout) == pytest.approx(48.001, abs=1e-8)
