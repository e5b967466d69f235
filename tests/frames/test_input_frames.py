"""What each input's frame is taken to be, how the user states it, and what the result says of it."""

import json

import numpy as np
import pyarrow as pa
import pytest

import bignet
from bignet.frames.record import describe_frames
from bignet.network.tables import InputFile
from tests.support.cases import CASES, adjusted, edited, figures, said
from tests.support.networks import Rows, table

SESSION = "sinex-frame-assumed"
AS_GIVEN = pytest.approx([-4475452.3711, -3500505.3884], abs=1e-4)
FROM_ITRF2020 = pytest.approx([-4475452.1674, -3500505.6402], abs=1e-4)
FROM_ITRF2014 = pytest.approx([-4475452.1679, -3500505.6452], abs=1e-4)
COVARIANCE = {"cxx": 4e-6, "cxy": 0.0, "cxz": 0.0, "cyy": 4e-6, "cyz": 0.0, "czz": 4e-6}
POSITION = {"type": "position", "from": "QUOL", "x": -4475452.3711, "y": 2884232.2358, "z": -3500505.3884, **COVARIANCE}


def place(solution):
    return figures(solution, "QUOL", "x", "z")


def uses(solution):
    return [use for file in solution.summary["inputs"] for use in file["frames"]]


def test_input_without_a_frame_is_never_relabelled_in_silence():
    solution = adjusted(SESSION, "session.snx", frame="GDA2020")
    assert place(solution) == AS_GIVEN
    assert "session.snx states no reference frame, and is taken to be in GDA2020" in said(solution, "assumed_frame")
    assert [(use["frame"], use["frame_from"], use["transformation"]) for use in uses(solution)] == [
        ("GDA2020", "assumed", None)
    ]
    assert not adjusted(SESSION, "session.snx").summary["warnings"]


def test_rows_without_a_frame_beside_rows_with_one_are_reported():
    network = bignet.from_tables(
        table([{"id": "QUOL"}]), table([POSITION | {"frame": "GDA94"}, POSITION | {"frame": None}])
    )
    assert "taken to be in GDA94" in said(bignet.adjust(network), "assumed_frame")


@pytest.mark.parametrize(
    "stated",
    ["ITRF2020", "IGc20", "session.snx=ITRF2020", ["GDA94", "*.snx=IGS20"], {SESSION: "ITRF2020"}, {CASES: "ITRF2020"}],
)
def test_the_user_states_it(stated):
    solution = adjusted(SESSION, "session.snx", frame="GDA2020", input_frame=stated)
    assert place(solution) == FROM_ITRF2020
    assert not solution.summary["warnings"]


def test_only_a_frame_given_by_name_outranks_the_files_own():
    solution = adjusted(SESSION, "labelled.snx", frame="GDA2020", input_frame="ITRF2014")
    assert (place(solution), "has no effect" in said(solution, "unused_option")) == (FROM_ITRF2020, True)
    solution = adjusted(SESSION, "labelled.snx", frame="GDA2020", input_frame="labelled.snx=ITRF2014@2001")
    assert place(solution) == FROM_ITRF2014
    assert "is in ITRF2020 by a comment" in said(solution, "frame_overridden")
    assert "states the epoch 2025.497, which is used" in said(solution, "unused_option")


def test_the_tables_of_one_folder_may_differ(tmp_path):
    folder = Rows([{"id": "QUOL", "lat": -33.5, "lon": 147.2, "h": 310.0}], [POSITION], []).write(
        tmp_path / "a", ".csv"
    )
    stated = {"stations.csv": "GDA2020", "observations.csv": "ITRF2020@2025-07-01T12:00"}
    solution = bignet.adjust(folder, frame="GDA2020", input_frame=stated)
    assert place(solution) == FROM_ITRF2020
    assert [(use["frame"], use["frame_from"]) for use in uses(solution)] == [
        ("GDA2020", "--input-frame"),
        ("ITRF2020", "--input-frame"),
    ]


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        ("ITRF2021", "EPSG has no reference frame 'ITRF2021'"),
        ("ITRF2020@soon", "the epoch after @ must be"),
        ("sesion.snx=ITRF2020", "no input is named 'sesion.snx'"),
        (["ITRF2020", "GDA94"], "two frames are given"),
    ],
)
def test_a_mistaken_option_is_refused(stated, cause):
    with pytest.raises(bignet.InputError, match=cause):
        adjusted(SESSION, "session.snx", input_frame=stated)


def test_the_record_reaches_the_summary_the_terminal_and_the_report(tmp_path, run):
    (tmp_path / "job.toml").write_text('frame = "GDA2020"\ninput_frame = { "session.snx" = "ITRF2020" }\n')
    status, out, _ = run(
        "adjust", CASES / SESSION / "session.snx", "--config", tmp_path / "job.toml", "--out", tmp_path / "a"
    )
    (file,) = json.loads((tmp_path / "a" / "summary.json").read_text())["inputs"]
    (use,) = file["frames"]
    assert "ITRF2014 to GDA2020 (1)" in use.pop("transformation")
    epochs = [pytest.approx(2025.4973, abs=1e-4)]
    assert use == {
        "rows": 4,
        "frame": "ITRF2020",
        "frame_from": "--input-frame",
        "epochs": epochs,
        "epoch_from": "its rows",
    }
    (line,) = describe_frames([InputFile(**file) for file in bignet.load(tmp_path / "a").summary["inputs"]])
    assert line.startswith("session.snx: ITRF2020 (--input-frame), epoch 2025.497 (its rows); ")
    assert (status, "ITRF2020 (--input-frame)" in out) == (0, True)
    assert run("report", tmp_path / "a", "--out", tmp_path / "a.html")[0] == 0
    assert "ITRF2020 (--input-frame)" in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_a_network_that_was_read_before_keeps_its_record():
    network = bignet.read(CASES / SESSION / "labelled.snx")
    for solution in (
        bignet.adjust(network, frame="GDA2020"),
        bignet.adjust(bignet.read(CASES / SESSION / "labelled.snx", frame="GDA2020")),
    ):
        ((frame, origin, transformation),) = (
            (use["frame"], use["frame_from"], use["transformation"]) for use in uses(solution)
        )
        assert (frame, origin, transformation.count("to GDA2020")) == ("ITRF2020", "a comment", 1)


def test_a_campaign_is_labelled_too(tmp_path):
    base = adjusted(SESSION, "labelled.snx", frame="GDA2020")
    later = edited(tmp_path, SESSION, "session.snx", ("0000E+06", "0100E+06"))
    assert place(base.update(later, input_frame="ITRF2020")) == FROM_ITRF2020
    assert "taken to be in GDA2020" in said(base.update(later), "assumed_frame")


def test_a_prior_is_labelled_but_never_transformed(tmp_path):
    prior = edited(tmp_path, SESSION, "session.snx", ("4.00000000000000E-06", "4.00100000000000E-06"))
    solution = adjusted(SESSION, "labelled.snx", priors=[prior])
    assert "session.snx states no reference frame, and is taken to be in ITRF2020" in said(solution, "assumed_frame")
    assert [use["frame_from"] for use in uses(solution)] == ["a comment", "assumed"]
    assert not said(adjusted(SESSION, "labelled.snx", priors=[prior], input_frame="session.snx=IGS20"), "assumed_frame")
    assert said(bignet.adjust(prior, priors=[CASES / SESSION / "labelled.snx"]), "assumed_frame")
    with pytest.raises(bignet.InputError, match="is in ITRF2020, and a prior is never transformed to GDA2020"):
        bignet.adjust(None, priors=[prior], frame="GDA2020", input_frame="ITRF2020")


@pytest.mark.parametrize(
    ("comment", "expected", "kind"),
    [
        ("LOCAL_GEODETIC_DATUM: IGS14", FROM_ITRF2014, None),
        ("Reference frame: IGc20", FROM_ITRF2020, None),
        ("REFERENCE FRAME: IGb20 (ITRF2020)", FROM_ITRF2020, None),
        ("Coordinates are in the frame ITRF2014", FROM_ITRF2014, "guessed_frame"),
        ("Transformed from datum ITRF2014 to GDA2020. Coordinates are GDA2020.", AS_GIVEN, "unclear_frame"),
        ("Datum: ITRF2014\n Later converted to GDA2020", AS_GIVEN, "unclear_frame"),
        ("Orbit frame: IGS20", AS_GIVEN, "unclear_frame"),
    ],
)
def test_a_sinex_comment_counts_only_if_it_is_plain(tmp_path, comment, expected, kind):
    solution = bignet.adjust(
        edited(tmp_path, SESSION, "labelled.snx", ("Reference frame: ITRF2020", comment)), frame="GDA2020"
    )
    assert place(solution) == expected
    assert [notice["kind"] for notice in solution.summary["notices"]][:1] == [kind] * bool(kind)


@pytest.mark.parametrize(("frame", "plate", "frame_epoch"), [("GDA2020", None, None), ("ITRF2020", "AUST", 2020.0)])
def test_an_observation_keeps_its_date_and_is_not_moved_twice(tmp_path, frame, plate, frame_epoch):
    options = {"frame": frame, "epoch": 2020, "plate": plate}
    rows = table([POSITION | {"frame": "ITRF2014", "epoch": 2010.0}])
    network = bignet.from_tables(table([{"id": "QUOL"}]), rows, **options)
    (row,) = network.observations.to_pylist()
    assert (row["epoch"], row.get("frame_epoch"), abs(row["x"] - POSITION["x"]) > 0.3) == (2010, frame_epoch, True)
    network.save(tmp_path / "network")
    assert figures(bignet.adjust(tmp_path / "network", **options), "QUOL", "x") == pytest.approx([row["x"]], abs=1e-6)


def test_an_assumed_epoch_is_reported():
    rows = [POSITION | {"frame": "ITRF2014", "epoch": 2010.0}, POSITION | {"frame": "ITRF2014", "epoch": None}]
    solution = bignet.adjust(bignet.from_tables(table([{"id": "QUOL"}]), table(rows)))
    assert "taken to be at the network's, 2010.000" in said(solution, "assumed_epoch")


def test_single_precision_eastings_are_reported():
    stations = pa.table({"id": ["A"], "easting": np.float32([5e5]), "northing": np.float32([5.3e6])})
    text = said(bignet.from_tables(stations, None, crs=25832), "single_precision")
    assert ("'easting'" in text, "'northing'" in text) == (True, True)
