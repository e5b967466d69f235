"""SINEX as combination centres use it: normal equations, constraints, velocities and series of files."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bignet
from bignet.formats.sinex import read_prior
from bignet.options.reading import Reading
from tests.support import oracle, sinex
from tests.support.cases import CASES, adjusted, edited, figures, said
from tests.support.networks import columns, xyz

CODES, XYZ, COVARIANCE = sinex.sites(3)
NAMES = sinex.named(CODES)
SITES = "sinex-site-identity"


def saved(folder, text, *blocks, name="a.snx"):
    (folder / name).write_text(text.replace("%END", "".join(blocks) + "%END"))
    return folder / name


def test_normal_equations_are_scaled_by_their_unit_weight():
    assert figures(adjusted("sinex-neq-scale", "unitweight.snx"), "QUOL", "sd_x") == pytest.approx([0.001])
    prior = [CASES / "sinex-neq-scale" / "unitweight.snx"]
    for solution in (
        adjusted("sinex-neq-scale", "unitweight.snx", "rough.snx"),
        adjusted("sinex-neq-scale", "rough.snx", priors=prior),
    ):
        assert figures(solution, "QUOL", "x") == pytest.approx([-4475452.3711 + 0.03 / 401], abs=1e-6)


@pytest.mark.parametrize(
    ("factor", "unit", "scale", "with_sigmas"),
    [
        (2.5, None, 2.5, False),
        (None, 0.001, 1e-6, False),
        (2.5, 0.001, 2.5e-6, False),
        (2.5e-6, 0.001, 2.5e-6, False),
        (2.5, 0.001, 2.5, True),
        (2.5, None, 1, True),  # its writer has scaled the matrix already
        (None, None, 1.7e-6, True),
    ],
)
def test_the_scale_is_the_one_that_the_file_states_or_its_sigmas_show(tmp_path, factor, unit, scale, with_sigmas):
    start, normal = XYZ.ravel().round(1), scale * np.linalg.inv(COVARIANCE)
    stated = {"VARIANCE FACTOR": factor, "PHASE MEASUREMENTS SIGMA": unit}
    blocks = [sinex.block("SOLUTION/STATISTICS", [f" {name:30} {value}" for name, value in stated.items() if value])]
    blocks += [sinex.listing("SOLUTION/ESTIMATE", NAMES, XYZ.ravel(), np.sqrt(COVARIANCE.diagonal()))] * with_sigmas
    prior = read_prior(saved(tmp_path, sinex.normals(NAMES, start, normal, normal @ (XYZ.ravel() - start)), *blocks))
    assert_allclose(prior.stations.xyz, XYZ, rtol=0, atol=1e-7)
    assert_allclose(prior.matrix.toarray(), COVARIANCE, rtol=1e-5)


def test_normal_equations_are_checked_against_the_files_sigmas(tmp_path):
    path = edited(
        tmp_path, "sinex-neq-scale", "unitweight.snx", ("1.00000E-03", "3.00000E-03"), ("3     3  1.0", "3     3  1.1")
    )
    assert "STD_DEV is about 3 times" in said(bignet.read(path), "sigmas_differ")


def constrained(folder, normal, weight, form="COVA", applied=None, names=NAMES, truth=XYZ):
    """The solution of `normal` under constraints 5 cm off, with `weight` stated for the first six parameters."""
    start, full = np.ravel(truth) + 0.05, np.zeros_like(normal)
    full[:6, :6] = weight if applied is None else applied
    covariance = np.linalg.inv(normal + full)
    values = start + covariance @ normal @ (np.ravel(truth) - start)
    full[:6, :6] = weight if form == "INFO" else np.linalg.inv(weight)
    a_priori = sinex.listing("SOLUTION/APRIORI", names, start, np.sqrt(full.diagonal()) * (form == "SIGMA"))
    matrix = "" if form == "SIGMA" else sinex.triangle(f"SOLUTION/MATRIX_APRIORI L {form}", full)
    return saved(folder, sinex.solution(names, values, covariance, form.replace("SIGMA", "CORR")), a_priori, matrix)


@pytest.mark.parametrize("form", ["COVA", "INFO", "SIGMA"])
def test_constraints_are_reported_and_can_be_removed(tmp_path, form):
    weight = 1e6 * np.eye(6) if form == "SIGMA" else np.linalg.inv(sinex.covariance(6, 3))
    path = constrained(tmp_path, np.linalg.inv(COVARIANCE), weight, form)
    assert abs(xyz(solution := bignet.adjust(path)) - XYZ).max() > 0.01
    assert bool(said(solution, "constrained_solution")) == (form != "SIGMA")
    for solution in (bignet.adjust(path, unconstrain=True), bignet.adjust(None, priors=[path], unconstrain=True)):
        assert_allclose(xyz(solution), XYZ, rtol=0, atol=1e-6)
        assert_allclose(solution.covariance(CODES), COVARIANCE, rtol=0, atol=1e-12)
        assert not said(solution, "constrained_solution")


@pytest.mark.parametrize("sigma", [1e-4, 1.0])
def test_a_network_that_its_constraints_alone_placed_becomes_baselines(tmp_path, sigma):
    differences = np.kron([[1, -1, 0], [0, 1, -1], [1, 0, -1]], np.eye(3))
    normal = differences.T @ np.linalg.inv(COVARIANCE) @ differences
    solution = bignet.adjust(constrained(tmp_path, normal, np.eye(6) / sigma**2), unconstrain=True, fix=[CODES[2]])
    assert said(solution, "read_as_baselines")
    assert_allclose(xyz(solution) - xyz(solution)[0], XYZ - XYZ[0], rtol=0, atol=1e-5)
    assert_allclose(solution.covariance(CODES[:2]), np.linalg.inv(normal[:6, :6]), rtol=0, atol=1e-10)


def test_constraints_that_cannot_be_removed_are_refused(tmp_path):
    path = constrained(tmp_path, np.linalg.inv(COVARIANCE), 1e7 * np.eye(6), applied=1e6 * np.eye(6))
    with pytest.raises(bignet.InputError, match="cannot be removed: without them its normal matrix is indefinite"):
        bignet.read(path, unconstrain=True)
    path = saved(tmp_path, sinex.solution(NAMES, XYZ, COVARIANCE).replace("m    2", "m    0", 3))
    assert "has constraints in it" in said(bignet.read(path), "constrained_solution")
    with pytest.raises(bignet.InputError, match="says it has some, but has no a priori matrix"):
        bignet.read(path, unconstrain=True)


def test_a_damaged_a_priori_matrix_matters_only_if_it_is_to_be_removed(tmp_path):
    path = saved(
        tmp_path, sinex.solution(NAMES, XYZ, COVARIANCE), sinex.block("SOLUTION/MATRIX_APRIORI L COVA", [" 1 x"])
    )
    assert len(bignet.read(path).observations) == 3
    with pytest.raises(bignet.InputError, match="a line of a matrix must hold"):
        bignet.read(path, unconstrain=True)


def test_real_files_without_their_constraints(reference):
    solution = bignet.adjust(reference / "sinex" / "STR1AUSPOS.SNX", unconstrain=True)
    for row in csv.DictReader((reference / "sinex" / "STR1AUSPOS.unconstrained.csv").read_text().splitlines()):
        axis = row["parameter"][-1].lower()
        expected = [float(row["value"]), float(row["sigma"])]
        assert figures(solution, row["site"], axis, f"sd_{axis}") == pytest.approx(expected, abs=1e-5)
    with pytest.raises(bignet.InputError, match="indefinite"):
        bignet.read(reference / "sinex" / "linz-test.snx", unconstrain=True)


def test_a_cumulative_solution_is_brought_to_the_epoch_by_its_velocities():
    solution = adjusted("sinex-velocity-unused", "cumulative.snx", frame="ITRF2020", epoch=2025)
    expected = [-4475452.4711, 2884232.2358, -3500504.9384, 0.001 * 2**0.5]
    assert figures(solution, "QUOL", *"xyz", "sd_x") == pytest.approx(expected, abs=1e-6)
    assert not said(solution, "later_solution")
    assert "QUOL" in said(bignet.read(CASES / "sinex-velocity-unused" / "cumulative.snx", epoch=2018), "later_solution")
    stations = bignet.read(CASES / "sinex-velocity-unused" / "cumulative.snx")._tables.stations
    assert (stations.site.to_pylist(), stations.since.tolist()) == (["QUOL", "QUOL"], [2005, 2021])


@pytest.mark.parametrize("form", ["COVA", "INFO", "NEQ", "constrained"])
def test_velocities_reach_the_stations_and_carry_the_covariance(tmp_path, form):
    names = sinex.named(CODES, epoch="15:001:00000") + sinex.named(CODES, "VEL")
    values, covariance = np.append(XYZ, np.linspace(-0.05, 0.05, 9)), sinex.covariance(18)
    if form == "constrained":
        path = constrained(tmp_path, np.linalg.inv(covariance), 1e6 * np.eye(6), names=names, truth=values)
    else:
        path = saved(tmp_path, sinex.solution(names, values, covariance, form))
    prior = read_prior(path, reading=Reading(epoch=2018, unconstrain=True))
    carry = np.hstack([np.eye(9), 3 * np.eye(9)])
    assert_allclose(prior.stations.xyz.ravel(), carry @ values, rtol=0, atol=1e-6)
    assert_allclose(prior.matrix.toarray(), carry @ covariance @ carry.T, rtol=0, atol=1e-12)
    local = [
        oracle.axes(*place[:2]) @ own
        for place, own in zip(prior.stations.geodetic, values[9:].reshape(3, 3), strict=True)
    ]
    assert_allclose(columns(bignet.read(path, unconstrain=True).stations, "ve", "vn", "vu"), local, rtol=0, atol=1e-7)


def test_a_station_is_a_site_and_a_point_in_all_files():
    solution = adjusted(SITES, "day1.snx", "day2.snx")
    assert solution.stations["id"].to_pylist() == ["QUOL_A", "QUOL_B", "WREN"]
    assert figures(solution, "QUOL_A", "x", "sd_x") == pytest.approx([-4475452.3691, 0.002 / 2**0.5], abs=1e-6)
    solution = adjusted(SITES, "day2.snx", "day3.snx")
    found = figures(solution, "QUOL_A", "x") + figures(solution, "QUOL_B", "x")
    assert found == pytest.approx([-4475452.3671, -4475449.3711], abs=1e-6)
    assert "QUOL is point B" in said(adjusted(SITES, "day3.snx"), "site_point")


def test_letter_case_does_not_split_a_site(tmp_path):
    solution = adjusted(SITES, "day2.snx", "lower.snx")
    assert figures(solution, "QUOL", "x") == pytest.approx([-4475452.3691], abs=1e-6)
    assert "quol is QUOL" in said(solution, "site_spelling")
    elsewhere = edited(tmp_path, SITES, "lower.snx", ("-4.475452", "-4.476452"))
    assert bignet.read(CASES / SITES / "day2.snx", elsewhere).stations["id"].to_pylist() == ["QUOL", "WREN", "quol"]


def test_a_campaign_and_a_prior_find_the_same_points(tmp_path):
    later = edited(tmp_path, SITES, "day2.snx", ("-4.4778124374", "-4.4778124375"))
    for solution in (adjusted(SITES, "day1.snx").update(later), adjusted(SITES, "day1.snx", priors=[later])):
        assert solution.stations["id"].to_pylist() == ["QUOL_A", "QUOL_B", "WREN"]
        assert figures(solution, "QUOL_A", "x") == pytest.approx([-4475452.3691], abs=1e-6)


def test_each_file_has_its_own_epoch_and_group_and_warnings_do_not_pile_up(tmp_path):
    changes = [[("25:182", f"25:{k + 1:03}"), ("m    2", "m    1")] for k in range(6)]
    network = bignet.read(*(edited(tmp_path / f"day{k}", SITES, "day2.snx", *changes[k]) for k in range(6)))
    rows = network.observations.to_pylist()[::2]
    assert [row["group"] for row in rows] == [f"day{k}/day2.snx" for k in range(6)]
    assert [row["epoch"] for row in rows] == pytest.approx([2025 + (k + 0.5) / 365 for k in range(6)], abs=1e-9)
    assert "3 more warnings" in said(network, "constrained_solution")


@pytest.mark.parametrize("form", ["NEQ", "INFO"])
def test_a_normal_matrix_that_was_cut_down_gives_way_to_the_files_sigmas(tmp_path, form):
    """The third site is struck out, which holds it at an a priori value that is centimetres off."""
    truth, sigma, normal = XYZ.ravel(), np.sqrt(COVARIANCE.diagonal()), np.linalg.inv(COVARIANCE)
    start, left = truth.round(1), normal[:6, :6]
    text = sinex.text(6, sinex.triangle("SOLUTION/MATRIX_ESTIMATE L INFO", left))
    if form == "NEQ":
        text = sinex.normals(NAMES[:6], start[:6], left, normal @ (truth - start))
    path = saved(
        tmp_path, text.replace("P 00006", "P 00009"), sinex.listing("SOLUTION/ESTIMATE", NAMES[:6], truth, sigma)
    )
    prior = read_prior(path)
    assert_allclose(prior.stations.xyz, XYZ[:2], rtol=0, atol=1e-7)
    scale = sigma[:6] / np.sqrt(np.linalg.inv(left).diagonal())
    assert_allclose(prior.matrix.toarray(), np.linalg.inv(left) * np.outer(scale, scale), rtol=1e-4)
    assert "lacks parameters" in said(bignet.read(path), "sigmas_differ")
