"""Readings on two faces give what the same readings give once they are reduced."""

import re

import numpy as np
import pyarrow.parquet as pq
import pytest

import bignet
from tests.support.networks import columns, table
from tests.support.surveying import CRS, Job, refusal, workbook

PLACES = {"A": (0, 0), "B": (0, 100), "C": (100, 100), "D": (100, 0)}
LEFT = {"B": 350.0, "C": 35.0, "D": 80.0}


def directions(readings, placed=False):
    """From a target, Hz and V for each pointing, and perhaps its face. V may be None."""
    rows = []
    for to, hz, v, *face in readings:
        rows.append({"type": "direction", "from": "A", "to": to, "value": hz, "sigma": 1, "face": "".join(face)})
        rows += [{"type": "zenith", "from": "A", "to": to, "value": v, "sigma": 1}] if v else []
    stations = table([{"id": name, "x": x, "y": y} for name, (x, y) in PLACES.items()]) if placed else None
    network = bignet.from_tables(stations, table(rows), crs="local")
    found = [row for row in network.observations.to_pylist() if row["type"] == "direction"]
    offsets = {round((row["value"] - LEFT[row["to"]]) % 360, 6) for row in found}
    return offsets, "first reading" in " ".join(network.warnings)


@pytest.mark.parametrize(
    ("readings", "placed", "guessed"),
    [
        ([("B", 350, 89), ("B", 170, 271), ("C", 215, 269), ("C", 35, 91)], False, False),
        ([("B", 350, 89), ("C", 215, 269)], False, False),
        ([("B", 350, 89), ("B", 350, 271), ("C", 35, 269)], False, False),  # the directions were reduced already
        ([("B", 350, 89), ("C", 35, 269), ("D", 80, 89)], True, False),  # likewise, as only the coordinates show
        ([("B", 350, None), ("C", 35, None), ("C", 215, None), ("B", 170, None)], False, True),
        ([("B", 350, None), ("B", 170, None), ("C", 215, None), ("C", 35, None), ("D", 260, None)], True, False),
        ([("B", 350, None, "L"), ("C", 215, None, "II"), ("D", 260, None, "2")], False, False),
    ],
)
def test_each_direction_finds_its_face(readings, placed, guessed):
    assert directions(readings, placed) == ({0}, guessed)


def test_a_mirrored_zenith_turns_its_covariances():
    rows = {
        "id": ["a", "b"],
        "type": ["zenith"] * 2,
        "from": ["A"] * 2,
        "to": ["B", "C"],
        "value": [80, 275],
        "sigma": [1, 1],
    }
    network = bignet.from_tables(None, rows, {"first": ["a"], "second": ["b"], "covariance": [0.5]})
    assert (network.observations["value"].to_pylist(), network.covariances["covariance"].to_pylist()) == (
        [80, 85],
        [-0.5],
    )


def test_two_faces_in_gons_are_not_taken_for_degrees(tmp_path):
    (tmp_path / "a.csv").write_text("type,from,to,value,sigma\nzenith,A,B,98.2,1\nzenith,A,B,301.8,1\n")
    assert "give --angle-unit gon" in refusal(tmp_path / "a.csv")


def test_the_instruments_errors_are_found_and_can_be_removed(tmp_path):
    true, faulty = (
        bignet.read(workbook(tmp_path / f"{k}.xlsx", **job.sheets()), crs=CRS)
        for k, job in enumerate((Job(), Job(12, -20)))
    )
    clean, kept, removed = (
        bignet.adjust(network, weights=Job.WEIGHTS, remove_face_errors=remove)
        for network, remove in ((true, False), (faulty, False), (faulty, True))
    )
    (text,) = [notice.text for notice in kept.notices if notice.kind == "two_faces"]
    assert list(map(float, re.findall(r"error (\S+)″ ±", text))) == pytest.approx([12, -20], abs=1.5)
    findings = [[each["kind"] for each in solution.summary["findings"]] for solution in (clean, kept, removed)]
    assert ["face_errors" in each for each in findings] == [False, True, False]
    assert kept.summary["vtpv"] > 10 * clean.summary["vtpv"]
    assert removed.summary["vtpv"] == pytest.approx(clean.summary["vtpv"], rel=0.1)
    for solution in (kept, removed):
        np.testing.assert_allclose(
            columns(solution.stations, *"xyz"), columns(clean.stations, *"xyz"), atol=5e-5, rtol=0
        )


def test_gama_and_blocks_take_two_faces_too(tmp_path, scheduler):
    sights = [("B", 10, 99), ("C", 60.001, 100), ("C", 260.003, 300), ("B", 210.002, 301)]
    readings = "".join(
        f'<direction to="{to}" val="{hz}" stdev="10"/><z-angle to="{to}" val="{v}" stdev="10"/>' for to, hz, v in sights
    )
    points = "".join(f'<point id="{name}" x="{x}" y="{y}" z="0" fix="xyz"/>' for name, (x, y) in PLACES.items())
    (tmp_path / "a.gkf").write_text(
        f'<gama-local><network axes-xy="en"><points-observations>{points}<obs from="A">{readings}</obs>'
        "</points-observations></network></gama-local>"
    )
    network = bignet.read(tmp_path / "a.gkf")
    expected = np.array([10, 99, 60.001, 100, 60.003, 100, 10.002, 99]) * 0.9
    assert network.observations["value"].to_pylist() == pytest.approx(expected)
    assert "collimation error -3.2″" in network.warnings[-1]

    network.save(tmp_path / "net")
    raw = network.observations.drop_columns("value").append_column(
        "value", [np.ravel([each[1:] for each in sights]) * 0.9]
    )
    pq.write_table(raw, tmp_path / "net" / "observations.parquet")
    vtpv = bignet.adjust(tmp_path / "net", blocks=1, scheduler=scheduler).summary["vtpv"]
    assert vtpv == pytest.approx(bignet.adjust(network).summary["vtpv"])
