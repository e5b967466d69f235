"""Bluebook projects, against ADJUST's listings and against PROJ."""

import re

import numpy as np
import pytest
from pyproj import Transformer

import bignet
from tests.support.mutation import mutated, read_or_refused
from tests.support.networks import columns
from tests.support.surveying import refusal

A = f"** Held\nCC{'0001':>12}  0.10  0.20  0.30{'':12}40000000000N105000000000W1600000E\nDD3\n"
B = "000010*AA*HZTLOBS\n" + "".join(
    f"000020*80*000{k}{name:30}400{k - 1}0000000N105000000000W\n000030*86*000{k}  1617000{'':12} -17000   1600000\n"
    for k, name in enumerate(("ELM", "OAK", "OAK"), 1)
)
VECTORS = np.array([[308.0, 1149.5, 1418.0], [616.1, 2299.2, 2835.8]])


def g_file(code=34, project="", rejected=" ", terms="D  1  2  5000000  1  4 -2500000\n"):
    header = f"B2020 6 1 0 02020 6 12359 2{'':24}{code:2}".ljust(90) + project
    vectors = [
        f"C0001000{k}" + "".join(f"{value * 1e4:11.0f}{20 * k:5}" for value in vector) + rejected * (k - 2)
        for k, vector in enumerate(VECTORS, 2)
    ]
    return "\n".join(["AXX2020 6 12020 6 1", header, *vectors, terms])


@pytest.fixture
def project(tmp_path):
    def write(a=A, b=B, g=None):
        for name, text in zip("xyz", (g or g_file(), b, a), strict=True):  # they are told apart by content
            (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return [tmp_path / name for name in "xyz"]

    return write


def test_the_constrained_sample_gives_the_figures_of_adjust(reference):
    folder = reference / "bluebook"
    solution = bignet.adjust([folder / name for name in ("afilehc", "bfile", "gfile")], a_posteriori=True)
    assert (solution.summary["dof"], solution.summary["vtpv"]) == (129, pytest.approx(148.503, abs=0.002))
    listing = (folder / "adjhc.out").read_text()
    expected = np.array(re.findall(r"X = +(\S+) +Y = +(\S+) +Z = +(\S+)", listing), float)
    np.testing.assert_allclose(columns(solution.stations, *"xyz"), expected, atol=1e-4, rtol=0)
    sigmas = np.array(re.findall(r"SCALED SIGMAS \(M.\) +(\S+) +(\S+) +(\S+)", listing), float)
    np.testing.assert_allclose(columns(solution.stations, "sd_n", "sd_e", "sd_u"), sigmas, atol=5.1e-4)


def test_the_free_sample_gives_its_variance_factors(reference):
    summary = bignet.adjust([reference / "bluebook" / name for name in ("afilehf", "bfile", "gfile")]).summary
    factors = {each["axes"]: each["factor"] for each in summary["variance_components"] if "axes" in each}
    assert (summary["dof"], factors) == (111, pytest.approx({"horizontal": 23.618, "vertical": 5.243}, abs=0.001))


def test_records_are_read_by_their_columns(project):
    network = bignet.read(*project(g=g_file(rejected="R")))
    assert network.stations["id"].to_pylist() == ["ELM", "OAK 0002", "OAK 0003"]
    assert columns(network.stations, "lat", "lon", "h", "geoid")[1] == pytest.approx([40 + 1 / 60, -105, 1600, -17])
    rows = network.observations.to_pylist()
    assert [(row["type"], row["enabled"]) for row in rows][2:] == [
        ("ellipsoid_height", True),
        ("gnss", True),
        ("gnss", False),
    ]
    assert [row["sigma"] for row in rows[:3]] == pytest.approx([0.001 / 30.85, 0.002 / 23.73, 0.003], rel=1e-3)
    assert (rows[3]["dx"], rows[3]["cxy"], rows[3]["epoch"]) == pytest.approx(
        (308, 0.5 * 0.004**2, 2020.4167), abs=1e-9, rel=1e-7
    )
    assert network.covariances["covariance"].to_pylist() == pytest.approx([-0.25 * 0.004 * 0.006])
    same = bignet.read(*project(g=g_file(rejected="R", terms="E  1  2         800  1  4        -600\n")))
    assert same.covariances["covariance"].to_pylist() == pytest.approx([-0.25 * 0.004 * 0.006])


@pytest.mark.parametrize(("code", "frame"), [(27, "EPSG:5332"), (33, "EPSG:7789")])
def test_vectors_turn_to_nad83_as_proj_turns_them(project, code, frame):
    start = np.array([-1266000.0, -4727000.0, 4079000.0])
    ends = np.array(
        Transformer.from_crs(frame, "EPSG:6317").transform(*np.c_[start, (start + VECTORS).T], [2020.5] * 3)
    )
    found = columns(bignet.read(*project(g=g_file(code))).observations, "dx", "dy", "dz")[3:]
    np.testing.assert_allclose(found, (ends[:3, 1:] - ends[:3, :1]).T, atol=1e-6, rtol=0)
    assert abs(found - VECTORS).max() > 2e-4


@pytest.mark.parametrize(("name", "factors"), [("GPS1", (2, 2, 3)), ("OTHER", (1, 1, 1))])
def test_a_vs_record_scales_its_own_project(project, name, factors):
    solution = bignet.adjust(project(a=A + f"VS   2.000    3000 {name}\n", g=g_file(project="GPS1", terms="")))
    expected = np.hypot([0.002, 0.001, 0.003], np.multiply(factors, 0.004))
    assert columns(solution.stations, "sd_e", "sd_n", "sd_u")[1] == pytest.approx(expected, rel=1e-3)


def test_heights_without_an_e_are_orthometric_and_trailing_blanks_are_zeros(project):
    solution = bignet.adjust(project(a=A.replace("1600000E", "16175  ") + "CH00010002      100000   10\n"))
    assert solution.observations["observed"][2:4].to_pylist() == [1617.5, 10]
    assert solution.stations["h"][0].as_py() == pytest.approx(1600.5)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"b": B + "000090*20*0001\n"}, "row 8: the record *20* holds directions"),
        ({"b": B + "000090*45*0001\n"}, "levelled height differences"),
        ({"b": B.replace("HZTLOBS", "VERTOBS")}, "levelling data set"),
        ({"b": B.replace("*80*0003", "*80*0002")}, "the serial number 2 is that of row 4 too"),
        ({"a": A + "RR25\n"}, "the record RR, rotation parameters"),
        ({"a": A.replace("0001", "0009")}, "has the serial number 9"),
        ({"a": A.replace("4000000", "4061000")}, "the latitude"),
        ({"g": g_file(99)}, "code 99 is not known"),
        ({"g": g_file().rpartition("C0001")[0]}, "states 2 vectors, but has 1"),
        ({"g": g_file(terms="D  1  7  5000000\n")}, "not among the 6 components"),
    ],
)
def test_what_is_not_read_is_refused_by_name(project, change, cause):
    assert cause in refusal(*project(**change))


def test_a_bypass_record_leaves_terrestrial_records_out(project):
    assert (
        "directions of the B file are left out"
        in bignet.read(*project(a="BBY\n" + A, b=B + "000090*20*0001\n")).warnings[0]
    )
    assert "give the project's B file" in refusal(project()[0])


@pytest.mark.parametrize(("letter", "text"), [("a", A + "VS   2.000   3.000\n"), ("b", B), ("g", g_file(27))])
def test_damage_gives_a_typed_error_or_a_network(project, letter, text):
    outcomes = {read_or_refused(*project(**{letter: mutated(text.encode(), seed) or b" "})) for seed in range(40)}
    assert outcomes == {True, False}
