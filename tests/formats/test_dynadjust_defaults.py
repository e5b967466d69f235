"""Where DNA and DynaML leave something unsaid, and where bignet and DynAdjust differ."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bignet
from tests.formats.test_dynadjust import (
    BASELINES,
    MATRIX,
    POINTS,
    STATIONS,
    angular,
    joint,
    line,
    linear,
    numbers,
    scales,
    station,
    write,
)
from tests.support.cases import CASES, adjusted, edited, figures, said
from tests.support.networks import table

NET, DEFAULT = ("net.stn", "net.msr"), "dynaml-default-frame"
LEVEL = line("L", "007", "C", rest=linear("1.5"))


@pytest.mark.parametrize("case", ["dna-302", "dna-held-twice", "dna-ignored-checked"])
def test_files_that_dynadjust_takes(case):
    solution = adjusted(case, *NET)
    assert figures(solution, "WREN", "h") == pytest.approx([101.234], abs=1e-6)
    assert solution.summary["switched_off"] == (case == "dna-ignored-checked")


def test_a_repeated_station_that_holds_something_else_is_a_fault(tmp_path):
    with pytest.raises(bignet.InputError, match="duplicate station id '007'"):
        bignet.read(*write(tmp_path, LEVEL, STATIONS + station("007", "CFC", "LLH", "-37.3", "145.0030", "10.6")))


def test_every_measurement_keeps_its_date(tmp_path):
    assert bignet.read(CASES / "dna-302" / "net.msr").observations["epoch"][0].as_py() == pytest.approx(
        2025 + 165 / 365
    )
    assert bignet.read(*write(tmp_path, BASELINES), frame="GDA94").observations["epoch"].to_pylist()[1:] == [2020, 2020]


def test_the_date_of_an_observation_is_not_the_epoch_of_its_coordinates(tmp_path):
    both = "<Epoch>01.01.2012</Epoch><EpochOfObservation>01.01.2005</EpochOfObservation><Coords>"
    solution = bignet.adjust(
        network := bignet.read(
            edited(tmp_path, "dna-header-epoch", "inherits.xml", ("<Coords>", both)), frame="GDA2020"
        )
    )
    assert figures(solution, "QUOL", "x", "z") == pytest.approx([-4475452.6682, -3500505.0168], abs=1e-4)
    assert (network.observations["epoch"].to_pylist(), network.warnings) == ([2005], ())


@pytest.mark.parametrize("epoch", [None, 2020])
def test_a_measurement_in_its_own_frame_takes_the_headers_epoch(epoch):
    solution = adjusted("dna-header-epoch", "inherits.xml", frame="GDA2020", epoch=epoch)
    assert figures(solution, "QUOL", "x", "z") == pytest.approx([-4475452.6682, -3500505.0168], abs=1e-4)


def test_dynamls_default_frame_applies_unless_the_user_states_one():
    solution = adjusted(DEFAULT, "bare.xml", frame="GDA94")
    assert figures(solution, "QUOL", "x", "z") == pytest.approx([-4475451.4620, -3500506.6454], abs=1e-4)
    assert "DynaML's default, GDA2020" in said(solution, "default_frame")
    solution = adjusted(DEFAULT, "bare.xml", frame="GDA94", input_frame="GDA94")
    assert (figures(solution, "QUOL", "x"), solution.summary["warnings"]) == (
        pytest.approx([-4475452.3711], abs=1e-6),
        [],
    )


def test_the_default_frame_is_void_outside_australia(tmp_path):
    solution = bignet.adjust(edited(tmp_path, DEFAULT, "bare.xml", (">-", ">")), frame="ETRS89")
    assert figures(solution, "QUOL", "x") == pytest.approx([4475452.3711], abs=1e-6)
    assert "taken to be in ETRS89" in said(solution, "assumed_frame")
    assert "DynAdjust would take GDA2020" in said(solution, "differs_from_dynadjust")


@pytest.mark.parametrize("names", [("out.stn", "out.msr"), ("out.xml",)])
@pytest.mark.parametrize("frame", ["ITRF2014", "GDA2020"])
def test_a_date_apart_from_the_frames_epoch_is_written(tmp_path, names, frame):
    stations = table([{"id": name, "lat": -33.0, "lon": lon, "h": 0.0} for name, lon in (("A", 147.0), ("B", 147.1))])
    baseline = {"type": "gnss", "from": "A", "to": "B", "dx": -5082.0, "dy": -7833.0, "dz": 0.0}
    baseline |= dict.fromkeys(("cxx", "cyy", "czz"), 1e-4) | dict.fromkeys(("cxy", "cxz", "cyz"), 0.0)
    observations = table([baseline | {"epoch": epoch} for epoch in (2012.0, 2020.0, 2016.0)])
    network = bignet.from_tables(stations, observations, input_frame="ITRF2014", frame=frame, epoch=2020, plate="AUST")
    network.save(tmp_path / names[0])
    again = bignet.read(*(tmp_path / name for name in names), frame=frame, epoch=2020, plate="AUST").observations
    assert again["epoch"].to_pylist() == pytest.approx([2012, 2020, 2016], abs=0.003)
    assert again["dz"].to_pylist() == pytest.approx(network.observations["dz"].to_pylist(), abs=1e-7)


@pytest.mark.parametrize(
    ("options", "x"),
    [({}, -4475452.3711), ({"epoch": 2012}, -4475452.668), ({"input_frame": "ITRF2014@2012"}, -4475452.668)],
)
def test_dynamls_default_epoch_applies_unless_the_user_states_one(tmp_path, options, x):
    path = edited(tmp_path, DEFAULT, "bare.xml", ('File"', 'File" referenceframe="ITRF2014"'))
    solution = bignet.adjust(path, frame="GDA2020", **options)
    assert figures(solution, "QUOL", "x") == pytest.approx([x], abs=2e-3)
    assert "2020.0" in said(solution, "default_epoch")


def test_utm_is_read_on_the_ellipsoid_of_the_stated_frame(tmp_path):
    (tmp_path / "a.stn").write_text(station("C", "FFF", "UTM", "320000", "5813000", "30", "S55"))
    expected = bignet.from_tables(table([{"id": "C", "easting": 320000.0, "northing": 5813000.0}]), None, crs=20255)
    found = bignet.read(tmp_path / "a.stn", input_frame="AGD66")
    assert found.stations["lat"][0].as_py() == pytest.approx(expected.stations["lat"][0].as_py(), abs=1e-11)


@pytest.mark.parametrize(
    "ignored",
    [
        line("S*", "007", "C", rest=linear("0")),
        line("S*", "007", "007", rest=linear("5")),
        line("L*", "007", "C", rest=linear("5", "0")),
        line("L*", "007", "C", rest=linear("5,1")),
        line("L*", "007", "GONE", rest=linear("5")),
        line("V*", "007", "C", rest=angular("91", "61", "0")),
        line("D*", "C", "C", "1", angular("0", "0", "0")) + line("D", "", "", "D", angular("1", "0", "0")),
        line("G*", "007", "C", "", scales(1, 1, 1, 1)) + numbers("123", 0 * MATRIX[:3, :3], 0),
        line("G*", "007", "C", "", scales(1, 1, 1, 1, frame="MARS2000")) + numbers("123", MATRIX[:3, :3], 0),
        line("G*", "007", "C", "", scales(1, 1, 1, 1, frame="ETRF2000")) + numbers("123", MATRIX[:3, :3], 0),
    ],
    ids=range(10),
)
def test_an_ignored_row_stops_nothing(tmp_path, ignored):
    stations = station("007", "CCC", "LLH", "-37.3", "145", "10") + station("C", "CCF", "LLH", "-37.31", "145", "0")
    stations += station("D", "CCC", "LLH", "-37.32", "145", "0")
    solution = bignet.adjust(list(write(tmp_path, ignored + LEVEL, stations)), frame="GDA2020")
    assert (figures(solution, "C", "h"), len(solution.stations)) == (pytest.approx([11.5]), 3)
    assert said(solution, "unusable_ignored")
    with pytest.raises(bignet.InputError):
        bignet.adjust(list(write(tmp_path, ignored.replace("*", " ") + LEVEL, stations)), frame="GDA2020")


def test_the_rest_of_a_set_or_cluster_stays(tmp_path):
    directions = line("D", "C", "007", "2", angular("0", "0", "0")) + line("D*", "", "", "C", angular("10", "0", "0"))
    directions += line("D", "", "", "E", angular("20", "30", "0"))
    cluster = BASELINES.replace("X 007                 D", "X*007                 007")
    network = bignet.read(*write(tmp_path, directions + cluster + POINTS))
    assert [row["to"] for row in network.observations.to_pylist()[1:4]] == ["007", "E", "C"]
    found, whole = joint(network)[3:, 3:], joint(bignet.read(*write(tmp_path, BASELINES + POINTS)))[1:, 1:]
    kept = np.r_[:3, 6:12]
    assert_allclose(found, whole[np.ix_(kept, kept)], rtol=1e-12)


def test_an_ignored_row_of_dynaml_stops_nothing(tmp_path):
    bad = "<DnaMeasurement><Type>S</Type><Ignore>*</Ignore><First>QUOL</First><Second>WREN</Second><Value>?</Value>"
    path = edited(tmp_path, DEFAULT, "bare.xml", ("</DnaXmlFormat>", bad + "</DnaMeasurement></DnaXmlFormat>"))
    assert "1 ignored measurement that could not be used, left out: line 6" in said(
        bignet.adjust(path), "unusable_ignored"
    )


def test_the_v_scale_is_applied_once_or_as_dynadjust_does(tmp_path):
    paths = write(tmp_path, BASELINES + POINTS)
    once, twice = bignet.read(*paths), bignet.read(*paths, v_scale_twice=True)
    assert "2 baselines with both" in said(once, "v_scale")
    assert "--v-scale-twice reproduces" in said(once, "v_scale")
    assert_allclose(joint(twice)[1:7, 1:7], 4 * joint(once)[1:7, 1:7], rtol=1e-13)
    assert_allclose(joint(twice)[7:, 7:], joint(once)[7:, 7:], rtol=0)
    assert not said(
        bignet.read(*write(tmp_path, BASELINES.replace(scales(4, 1, 9, 25), scales(4, 1, 1, 0)))), "v_scale"
    )


def test_what_dynadjust_would_misread_is_reported_in_both_directions(tmp_path):
    network = bignet.read(*write(tmp_path, POINTS.replace("LLH", "LLh")))
    assert "B 2. The first letter is read as north" in said(network, "differs_from_dynadjust")
    assert "1 point cluster in LLh" in said(network, "differs_from_dynadjust")
    written = " ".join(network.save(tmp_path / "b.stn"))
    assert ("other of north and east at B 2" in written, "LLh clusters" in written) == (True, True)
