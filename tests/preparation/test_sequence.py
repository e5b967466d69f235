"""A national run from one file of options, and SINEX solutions at stations with discontinuities."""

import re

import numpy as np
import pytest

import bignet
from tests.support import sinex
from tests.support.paths import ROOT


def solution_file(path, names, xyz, spans):
    epochs = [f" {code:4}  A {number:4} P {start} 20:183:00000 15:001:00000" for code, number, start in spans]
    text = sinex.solution(names, xyz, sinex.covariance(3 * len(xyz)))
    path.write_text(text.replace("+SOLUTION/ESTIMATE", sinex.block("SOLUTION/EPOCHS", epochs) + "+SOLUTION/ESTIMATE"))
    return path


def test_a_solution_belongs_to_the_part_in_which_its_data_began(tmp_path):
    xyz = sinex.sites(2)[1][[0, 0, 1]] + np.array([[0], [0.05], [0]])
    names = sinex.named(["ALIC"]) + sinex.named(["ALIC"], solution=2) + sinex.named(["HOB2"])
    spans = [("ALIC", 1, "05:001:00000"), ("ALIC", 2, "11:201:43200"), ("HOB2", 1, "05:001:00000")]
    path = solution_file(tmp_path / "a.snx", names, xyz, spans)
    (breaks := tmp_path / "breaks.csv").write_text("station,date\nALIC,2011-07-20\nHOB2,2010-01-01\n")
    found = bignet.adjust(path, discontinuities=breaks).stations
    assert found["id"].to_pylist() == ["ALIC_1900001", "ALIC_2011201", "HOB2_1900001"]
    assert found["x"].to_numpy() == pytest.approx(xyz[:, 0], abs=1e-6, rel=0)
    bignet.adjust(path, discontinuities=breaks).export(tmp_path / "a.xyz")
    assert re.search(r"(?m)^ALIC_2011201 .* ALIC$", (tmp_path / "a.xyz").read_text())  # described by its site code

    breaks.write_text("station,date\nALIC,2015-01-01\n")
    with pytest.raises(bignet.InputError, match="both fall in the part 'ALIC_1900001'"):
        bignet.adjust(path, discontinuities=breaks)


def test_the_manuals_job_runs_on_dynadjusts_samples(reference, run, tmp_path, monkeypatch):
    page = (ROOT / "docs" / "agency.md").read_text(encoding="utf-8")
    (tmp_path / "job.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    for path in [*(reference / "cases" / "dna-gnss").iterdir(), *(reference / "dynadjust").iterdir()]:
        (tmp_path / path.name).write_bytes(path.read_bytes())
    monkeypatch.chdir(tmp_path)
    commands = re.findall(r"^bignet (.*)", page.replace("\\\n", ""), re.MULTILINE)[:2]
    assert [run(*command.split())[0] for command in commands] == [0, 0]

    summary = bignet.load("result").summary
    steps = {step["step"]: step["count"] for step in summary["preparation"]}
    assert list(steps) == ["discontinuities", "renaming", "scalars", "ignore_similar", "near", "type_b"]
    assert (steps["scalars"], summary["dof"]) == (6, 288)
    assert summary["vtpv"] == pytest.approx(302.67, abs=1)  # DynAdjust 1.2.8, with its own way from ITRF2008
    assert "ENzPLHhXYZ" in (tmp_path / "national.xyz").read_text()
    assert len(bignet.read(tmp_path / "national.xml").stations) == 43
