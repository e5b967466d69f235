"""Each option is a flag, a keyword and a key of the TOML file."""

import inspect
import shutil

import pytest

import bignet
from bignet.options.commands import ADJUST, UPDATE
from tests.released import surface
from tests.support.networks import columns
from tests.support.paths import DATA

STATIONS = "id,x,y,fix\nA,0,0,en\nB,100,0,en\nMühle,50,50,\n"
OBSERVATIONS = """id,type,from,to,value,sigma,group
a,horizontal_distance,A,Mühle,70.711,0.002,edm
b,horizontal_distance,B,Mühle,70.712,0.002,edm
c,azimuth,A,Mühle,45,3,gyro
"""
JOB = '# für die Mühle\ncrs = "local"\nmax_iterations = 9\n\n[[weights]]\ngroup = "edm"\nconstant = 0.005\n'


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "net").mkdir()
    (tmp_path / "net" / "stations.csv").write_text(STATIONS, encoding="utf-8")
    (tmp_path / "net" / "observations.csv").write_text(OBSERVATIONS, encoding="utf-8")
    return tmp_path / "job.toml"


@pytest.mark.parametrize(
    ("command", "options", "function"), [("adjust", ADJUST, bignet.adjust), ("update", UPDATE, bignet.Solution.update)]
)
def test_the_three_forms_come_from_one_declaration(command, options, function):
    assert set(options.options) <= set(inspect.signature(function).parameters)
    assert {each.flag for each in options.options.values()} - {None} <= set(surface.flags()[command])
    assert all(f"`{name}`" in function.__doc__ for name in options.options)
    with pytest.raises(TypeError, match="colour"):
        function(None, colour=True)


@pytest.mark.parametrize(
    ("encoding", "flags", "first"),
    [
        ("utf-8", [], ""),
        ("utf-8-sig", [], ""),
        ("utf-16", [], ""),
        ("cp1252", ["--encoding", "cp1252"], ""),
        ("cp1252", [], 'encoding = "cp1252"\n'),
    ],
)
def test_the_file_takes_reading_options_in_any_encoding(job, run, encoding, flags, first):
    job.write_text(first + JOB, encoding=encoding, newline="\r\n")
    assert run("adjust", "net", "--config", job, "--out", "result", *flags)[0] == 0
    solution = bignet.load("result")
    assert solution.summary["config"] == first + JOB
    assert columns(solution.observations, "sigma").tolist() == [0.005, 0.005, 3]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (JOB.encode("cp1252"), "row 1: is not UTF-8 text; save it as UTF-8"),
        (
            JOB.replace('"edm"', '"EDM"').encode(),
            "row 5: weight model 1: no observation has the group 'EDM'; the groups are: edm, gyro",
        ),
        (b"x = " + b"[" * 5000, "nested too deeply"),
        (b'crs = "local"\nrobsut = true', "row 2: unknown option 'robsut'; did you mean 'robust'?"),
        (b'robust = "yes"', "row 1: robust must be true or false, not 'yes'"),
        (b'solver = "lu"', "row 1: solver must be one of auto, cholesky, qr"),
        (
            b'\n\ngeoid = "C:\\grids\\g.gtx"',
            "row 3: cannot be read as TOML: Unescaped '\\' in a string; write a Windows path",
        ),
        (b'crs = "local"\nfix = ["Z"]', "row 2: fix: unknown station 'Z'"),
        (b"max_iterations = 0", "row 1: max_iterations: must be at least 1"),
    ],
    ids=range(9),
)
def test_a_fault_names_the_file_and_its_row_in_one_line(job, run, text, words):
    job.write_bytes(text)
    status, _, error = run("adjust", "net", "--config", job, "--out", "result")
    assert (status, error.count("\n")) == (2, 1)
    assert error.startswith(f"bignet: {job}")
    assert words in error


def test_what_is_given_adds_to_lists_and_replaces_other_values(job):
    job.write_text('fix = { A = "u" }\n' + JOB, encoding="utf-8")
    more = {"group": "gyro", "constant": 7}
    solution = bignet.adjust("net", config=job, max_iterations=20, weights=[more], fix={"B": "u"})
    assert solution.summary["options"]["max_iterations"] == 20
    assert columns(solution.observations, "sigma").tolist() == [0.005, 0.005, 7]
    assert solution.stations["fix"].to_pylist() == ["enu", "enu", ""]


def test_update_takes_changes_from_a_file_and_the_jobs_own_file(job, run):
    job.write_text(JOB, encoding="utf-8")
    assert run("adjust", "net", "--config", job, "--out", "first")[0] == 0
    job.write_text('remove = ["c"]\nscale_sigma = { edm = 2 }\n' + JOB, encoding="utf-8")
    assert run("update", "first", "--config", job, "--out", "second")[0] == 0
    second = bignet.load("second")
    assert second.observations["enabled"].to_pylist() == [True, True, False]
    assert columns(second.observations, "sigma").tolist() == [0.01, 0.01, 3]
    assert any(
        "remove of job.toml is for bignet update" in text
        for text in bignet.adjust("net", config=job).summary["warnings"]
    )

    job.write_text(JOB.replace("0.005", "0.001"), encoding="utf-8")
    status, _, error = run("update", "first", "--config", job, "--out", "third")
    assert (status, "weights: the result was adjusted with" in error) == (2, True)


def test_paths_are_relative_to_the_file(tmp_path):
    (tmp_path / "job").mkdir()
    bignet.adjust(DATA / "example").export(tmp_path / "job" / "earlier.parquet")
    (tmp_path / "job" / "job.toml").write_text('priors = ["earlier.parquet"]')
    campaign = shutil.copytree(DATA / "tutorial" / "campaign", tmp_path / "campaign")
    assert bignet.adjust(campaign, config=tmp_path / "job" / "job.toml").summary["stations"] == 42
