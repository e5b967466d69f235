"""Excel workbooks, as people type them."""

import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pytest

import bignet
from tests.support.mutation import mutated, read_or_refused
from tests.support.networks import columns
from tests.support.surveying import CRS, US_FOOT, Job, refusal, workbook

STATIONS = [["id", "h", "fix"], ["A", 100, "u"], [7]]
LEVELS = [["type", "from", "to", "value", "sigma", "hi"], ["level", "A", 7, 1.234, 0.002]]


def test_a_job_in_feet_on_two_faces_matches_an_independent_adjustment(tmp_path, run):
    job, config = Job(), tmp_path / "job.toml"
    config.write_text(f'crs = "{CRS}"\n[[weights]]\ntype = "level"\nroot_km = 0.0012\n')
    path = workbook(tmp_path / "job.xlsx", **job.sheets())
    assert run("adjust", path, "--config", config, "--out", tmp_path / "result")[0] == 0

    solution, (expected, vtpv) = bignet.load(tmp_path / "result"), job.solved()
    found = columns(solution.stations, "easting", "northing", "orthometric_height")[2:] / [1, 1, US_FOOT]
    np.testing.assert_allclose(found, expected, atol=1e-5, rtol=0)
    assert (solution.summary["dof"], solution.summary["vtpv"]) == (66, pytest.approx(vtpv, rel=1e-5))
    assert solution.summary["reference"]["units"] == {"length": "usft", "angle": "dms"}
    assert "assumed_unit" not in [notice.kind for notice in solution.notices]
    assert solution.observations["stated_sigma"].null_count == 4


def test_a_campaign_for_a_job_in_feet_must_say_its_unit(tmp_path):
    first = bignet.adjust(workbook(tmp_path / "a.xlsx", stations=STATIONS, levels=LEVELS), length_unit="ift")
    campaign = workbook(tmp_path / "b.xlsx", levels=[["From", "To", "dH", "Sigma"], ["A", 7, 1.236, 0.002]])
    with pytest.raises(bignet.InputError, match="give --length-unit ift or m"):
        first.update(campaign)
    assert first.update(campaign, length_unit="ift").stations["h"][1].as_py() == pytest.approx(101.235 * 0.3048)


def test_cells_are_read_as_the_sheet_shows_them(tmp_path):
    rows = [
        ["type", "from", "to", "value", "sigma", "epoch"],
        ["azimuth", 7, 1.1, dt.timedelta(hours=247, minutes=30, seconds=15.5), 1, dt.date(2020, 1, 1)],
        [],
        ["azimuth", 7, "B ", dt.time(7, 30), "1,5"],
        ["level", 7, "B", 1.234, "0,002"],
    ]
    book = openpyxl.load_workbook(path := workbook(tmp_path / "a.xlsx", Obs=rows))
    book["Obs"]["B2"].number_format = "000"
    book.save(path)
    found = bignet.read(path).observations.to_pydict()
    assert found["id"] == ["a.xlsx[Obs]:2", "a.xlsx[Obs]:4", "a.xlsx[Obs]:5"]
    assert (found["from"], found["to"], found["epoch"][0]) == (["007", "7", "7"], ["1.1", "B", "B"], 2020)
    assert found["value"] == pytest.approx([247 + 30 / 60 + 15.5 / 3600, 7.5, 1.234], abs=1e-9)
    assert found["sigma"] == [1, 1.5, 0.002]


@pytest.mark.parametrize(
    ("cell", "cause"),
    [("=1+1", "formula with no stored result"), ("#REF!", "is the error #REF!"), (dt.date(2030, 10, 5), "the date")],
)
def test_a_cell_without_a_value_is_never_taken_as_empty(tmp_path, cell, cause):
    text = refusal(workbook(tmp_path / "a.xlsx", stations=STATIONS, Obs=[LEVELS[0], [*LEVELS[1], cell]]))
    assert "a.xlsx[Obs], row 2: hi " in text
    assert cause in text


def test_sheets_that_are_not_read_are_named(tmp_path):
    path = workbook(tmp_path / "a.xlsx", P=STATIONS, L=LEVELS, Old=LEVELS, Notes=[["Name", "Description"]], Empty=[])
    book = openpyxl.load_workbook(path)
    book["Old"].sheet_state = "hidden"
    book.save(path)
    network = bignet.read(path)
    assert len(network.observations) == 1
    assert [notice.kind for notice in network.notices] == ["ignored_sheet"] * 2
    assert "The names found are: Weather, Crew. Expected: stations have id" in refusal(
        workbook(tmp_path / "b.xlsx", Notes=[["Weather", "Crew"]])
    )
    assert "the same observations" in refusal(path, path)


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            if (content := change(name, old.read(name))) is not None:
                new.writestr(name, content)
    return target


def test_no_row_or_sheet_is_lost_in_silence(tmp_path):
    path = workbook(tmp_path / "a.xlsx", stations=STATIONS, observations=LEVELS)
    small = rewritten(path, tmp_path / "b.xlsx", lambda _, content: content.replace(b'ref="A1:C3"', b'ref="A1:A1"'))
    assert bignet.adjust(small).stations["h"].to_pylist() == pytest.approx([100, 101.234])
    lost = rewritten(path, tmp_path / "c.xlsx", lambda name, content: None if "sheet2" in name else content)
    assert "a sheet is missing" in refusal(lost)
    path.write_bytes(path.read_bytes()[:2000])
    assert "truncated" in refusal(path)


def test_damage_gives_a_typed_error_or_a_network(tmp_path):
    path = workbook(tmp_path / "a.xlsx", stations=STATIONS, observations=LEVELS)

    def damaged(seed):
        part = ("sheet1.xml", "sheet2.xml", "workbook.xml", "sharedStrings.xml")[seed % 4]
        return rewritten(
            path, tmp_path / "b.xlsx", lambda name, old: mutated(old, seed) if name.endswith(part) else old
        )

    assert {read_or_refused(damaged(seed)) for seed in range(60)} == {True, False}
