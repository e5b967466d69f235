import csv
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow.compute as pc
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bignet
from tests.support import oracle
from tests.support.compare import assert_matches_oracle, assert_same_solution
from tests.support.networks import CENTRES, Rows, Survey, columns, mixed_network, xyz


@given(seed=st.integers(0, 10**6), count=st.integers(3, 8), centre=st.sampled_from(CENTRES))
def test_random_networks_match_a_dense_adjustment(backend, seed, count, centre):
    rows = mixed_network(seed, count, centre)
    solution = rows.adjust()
    assert solution.summary["backend"] == backend
    assert_matches_oracle(solution, rows)


def test_a_large_cluster_matches_a_dense_adjustment(backend):
    survey = Survey(1, 7).observe_all("gnss", "level")
    rows = survey.rows(covariances=survey.correlate(survey.observations[:25]))
    assert_matches_oracle(rows.adjust(), rows)


def test_stated_precision_matches_the_scatter_of_repeated_surveys():
    survey, trials = Survey(5, 5).observe_all("direction", "slope_distance", "zenith"), 400
    vectors = [survey.observe("gnss", "S0", name) for name in ("S2", "S4")]
    correlated = survey.correlate(vectors + survey.observations[:3])
    solutions = [survey.rows(covariances=correlated).adjust() for _ in range(trials)]

    truth = np.array([mark.xyz for mark in survey.marks.values()])
    errors = np.array([(xyz(solution) - truth)[1:].ravel() for solution in solutions])
    stated = solutions[0].covariance(survey.names[1:])
    whitened = np.linalg.solve(np.linalg.cholesky(stated), errors.T)
    bound = 4 / np.sqrt(trials)  # four standard errors of a mean or a correlation
    assert abs(whitened.mean(1)).max() < bound
    assert (abs(np.cov(whitened) - np.eye(12)) < bound * np.sqrt(1 + np.eye(12))).all()
    sd = columns(solutions[0].stations, "sd_x", "sd_y", "sd_z")[1:].ravel()
    assert_allclose(errors.std(0) / sd, 1, atol=bound / np.sqrt(2))

    w, residual = (np.array([columns(each.observations, name) for each in solutions]) for name in ("w", "residual"))
    assert_allclose(w.std(0), 1, atol=bound / np.sqrt(2))
    assert_allclose(residual.std(0) / columns(solutions[0].observations, "sigma_residual"), 1, atol=bound / np.sqrt(2))
    vtpv = [solution.summary["vtpv"] for solution in solutions]
    assert stats.kstest(vtpv, stats.chi2(solutions[0].summary["dof"]).cdf).pvalue > 0.01
    assert np.mean([not each.summary["global_test"]["passed"] for each in solutions]) == pytest.approx(0.05, abs=0.035)


@pytest.mark.parametrize("centre", [(47, 8), (-17, 180), (90, 0)])
def test_a_simulated_network_fits_its_truth(backend, centre):
    network, truth = bignet.simulate(1500, centre=centre, seed=3)
    solution = bignet.adjust(network)
    summary = solution.summary
    assert set(summary["observations_by_type"]) == {"gnss", "direction", "slope_distance", "zenith", "level"}
    assert abs(summary["variance_factor"] - 1) < 4 * np.sqrt(2 / summary["dof"])
    assert pc.sum(solution.observations["redundancy"]).as_py() == pytest.approx(summary["dof"], abs=1e-6)
    assert (
        abs(xyz(solution) - columns(truth, *"xyz")) <= 5 * columns(solution.stations, "sd_x", "sd_y", "sd_z") + 1e-8
    ).all()


def test_the_czech_network_agrees_with_other_programs(backend, reference):
    case = reference / "cases" / "czech-national"
    solution, stated = bignet.adjust(case / "network"), json.loads((case / "case.json").read_text())
    assert solution.summary["dof"] == stated["dof"]
    assert solution.summary["vtpv"] == pytest.approx(stated["vtpv"], rel=0.005)
    found = {row["id"]: row for row in solution.stations.to_pylist()}
    for row in csv.DictReader((case / "expected.csv").read_text().splitlines()):
        station = found[row.pop("id")]
        for name, text in row.items():
            if text:
                tolerance = 1e-5 + 0.01 * float(text) if name.startswith("sd_") else stated["tolerance_m"]
                assert station[name] == pytest.approx(float(text), abs=tolerance)


@pytest.mark.parametrize("zero", [0, 1e-5, -1e-5, 180, 180 + 1e-5])
def test_angles_wrap_whatever_the_orientation(zero):
    survey = Survey(2, 4).observe_all("gnss")
    for target in survey.names[1:]:
        row = survey.observe("direction", "S0", target)
        row["value"] = (oracle.compute(row, survey.marks)[0] - zero) % 360
    survey.marks["N"] = oracle.Mark(survey.marks["S0"].moved(0, 800, 0).row | {"id": "N"})
    survey.observe("gnss", "S0", "N")
    for _ in range(6):  # due north, so that noise falls on both sides of zero
        survey.observe("azimuth", "S0", "N", sigma=60.0)
    rows = survey.rows()
    solution = rows.adjust()
    assert_matches_oracle(solution, rows)
    azimuths = solution.observations.filter(pc.field("type") == "azimuth")
    observed, adjusted = columns(azimuths, "observed", "adjusted").T
    assert observed.min() < 1 < 359 < observed.max()
    assert 0 <= adjusted.min() <= adjusted.max() < 360
    assert np.ptp(adjusted) < 1e-6


def test_held_components_stay_exactly_as_given_from_far_off():
    survey = Survey(3).observe_all("gnss")
    rows = survey.rows({"S0": "enu", "S1": "u", "S2": "en", "S3": "n"}, offset=300.0)
    solution = rows.adjust()
    assert_matches_oracle(solution, rows)
    found = solution.stations.to_pylist()
    assert (found[1]["h"], found[2]["lon"], found[3]["lat"]) == tuple(
        rows.stations[k][name] for k, name in ((1, "h"), (2, "lon"), (3, "lat"))
    )
    assert (found[1]["sd_u"], found[2]["ellipse_major"], found[2]["ellipse_azimuth"]) == (0, 0, None)


def test_a_weighted_station_is_an_observation_of_its_coordinates():
    rows = Survey(3, 4).observe_all("gnss").rows({}, offset=0.01)
    rows.stations[2] |= {"sigma_e": 0.01, "sigma_n": 0.02, "sigma_u": 0.05}
    solution = rows.adjust()
    assert_allclose(columns(solution.stations, "sd_e", "sd_n", "sd_u")[2], [0.01, 0.02, 0.05], rtol=1e-7)
    assert_allclose(columns(solution.stations, "shift_e", "shift_n", "shift_u")[2], 0, atol=1e-7)
    assert solution.observations["id"].to_pylist()[-3:] == ["S2:sigma_e", "S2:sigma_n", "S2:sigma_u"]


def test_a_levelling_loop_needs_no_horizontal_coordinates(backend):
    stations = [{"id": "A", "h": 130.0, "geoid": 30.0, "fix": "u"}, {"id": "B", "geoid": 31.0}, {"id": "C"}]
    legs = [("A", "B", 1.0), ("B", "C", 2.0), ("C", "A", -2.994)]
    observations = [{"type": "level", "from": a, "to": b, "value": value, "sigma": 0.003} for a, b, value in legs]
    solution = Rows(stations, observations, []).adjust()
    assert_allclose(columns(solution.stations, "h"), [130, 131.998, 102.996], rtol=0, atol=1e-8)
    assert_allclose(columns(solution.stations, "sd_u"), 0.003 * np.sqrt([0, 2 / 3, 2 / 3]))
    assert_allclose(columns(solution.observations, "residual", "redundancy"), [[-0.002, 1 / 3]] * 3, atol=1e-8)
    for name in ("lat", "lon", "x", "sd_e", "sd_n", "sd_x", "cee", "ceu", "ellipse_major", "shift_e"):
        assert solution.stations[name].null_count == 3
    assert solution.stations["unobserved"].to_pylist() == ["en"] * 3
    assert "horizontal position of 3 stations" in solution.summary["warnings"][0]
    assert np.isnan(solution.covariance(["B"])).all()


def test_a_horizontal_network_holds_its_heights(backend):
    rows = Survey(6, 5).observe_all("direction", "horizontal_distance").rows({"S0": "en", "S1": "en"})
    solution = rows.adjust()
    assert_matches_oracle(solution, rows)
    assert solution.stations["h"].to_pylist() == [row["h"] for row in rows.stations]
    assert (solution.stations["sd_u"].null_count, solution.stations["ellipse_major"].null_count) == (5, 0)
    assert solution.summary["unobserved"] == {"e": 0, "n": 0, "u": 5}


def test_a_missing_height_that_nothing_observes_is_null_and_reported():
    rows = Survey(6, 5).observe_all("direction", "ellipsoid_distance").rows({"S0": "enu", "S1": "en"})
    del rows.stations[3]["h"]
    solution = rows.adjust()
    assert [solution.stations[name][3].is_valid for name in ("lat", "h", "z")] == [True, False, False]
    assert any("No height is given for 1 station: S3" in warning for warning in solution.summary["warnings"])


def test_stations_of_one_two_and_three_dimensions_mix():
    survey = Survey(7, 7)
    for name in ("S1", "S2", "S3"):
        survey.observe("gnss", "S0", name)
        survey.observe("level", name, "S4")
        survey.observe("horizontal_distance", name, "S5")
    rows = survey.rows()
    solution = rows.adjust()
    assert_matches_oracle(solution, rows)
    assert solution.stations["unobserved"].to_pylist() == ["", "", "", "", "en", "u", "enu"]


def test_coordinates_are_found_along_baselines_and_levelling():
    rows = mixed_network(8, 8)
    bare = [
        row if row["fix"] else {k: v for k, v in row.items() if k not in ("lat", "lon", "h")} for row in rows.stations
    ]
    found = rows._replace(stations=bare).adjust()
    assert_same_solution(found, rows.adjust(), metres=1e-7)
    assert found.stations["shift_e"].null_count == sum(not row["fix"] for row in bare) > 0


def test_ellipses_and_shifts_follow_from_the_covariance_and_the_input():
    rows = Survey(9).observe_all("gnss").rows()
    solution = rows.adjust()
    for given_row, row in list(zip(rows.stations, solution.stations.to_pylist(), strict=True))[1:]:
        variances, vectors = np.linalg.eigh([[row["cee"], row["cen"]], [row["cen"], row["cnn"]]])
        assert_allclose([row["ellipse_minor"], row["ellipse_major"]], np.sqrt(variances))
        assert row["ellipse_azimuth"] == pytest.approx(np.degrees(np.arctan2(*vectors[:, 1])) % 180)
        shift = oracle.axes(row["lat"], row["lon"]) @ ([row[axis] for axis in "xyz"] - oracle.Mark(given_row).xyz)
        assert_allclose([row["shift_e"], row["shift_n"], row["shift_u"]], shift, atol=1e-6)


def test_a_blunder_is_flagged_and_an_uncontrolled_observation_has_no_test():
    survey = Survey(10, 6).observe_all("level")
    survey.marks["spur"] = oracle.Mark(survey.marks["S0"].moved(50, 0, 1).row | {"id": "spur"})
    survey.observe("level", "S1", "spur")
    rows = survey.rows()
    rows.observations[4]["value"] += 0.1
    solution = rows.adjust()
    *controlled, spur = solution.observations.to_pylist()
    worst = max(controlled, key=lambda row: abs(row["w"]))
    assert (worst["id"], worst["outlier"], worst["residual"] < 0) == ("o4", True, True)
    assert not solution.summary["global_test"]["passed"]
    assert (spur["redundancy"], spur["sigma_residual"], spur["w"], spur["mdb"]) == (0, 0, None, None)


def test_observations_switched_off_count_for_nothing_but_keep_their_rows():
    rows = mixed_network(11)
    off = {rows.covariances[-1]["first"], rows.observations[-1]["id"]}
    rows.observations[:] = [row | {"enabled": row["id"] not in off} for row in rows.observations]
    solution = rows.adjust()
    assert_matches_oracle(solution, rows)
    assert set(solution.observations.filter(pc.field("redundancy").is_null())["id"].to_pylist()) == off


def test_with_every_station_held_the_residuals_are_the_misclosures(backend):
    survey = Survey(12, 3).observe_all("gnss", "zenith")
    rows = survey.rows(dict.fromkeys(survey.names, "enu"))
    solution = rows.adjust()
    assert solution.summary["unknowns"] == 0
    assert_matches_oracle(solution, rows)


def test_without_redundancy_there_is_no_variance_factor():
    rows = Survey(13, 2).observe_all("gnss").rows()
    summary = rows.adjust().summary
    assert (summary["dof"], summary["variance_factor"], summary["global_test"]) == (0, None, None)
    assert rows.adjust(a_posteriori=True).stations["sd_u"][1].as_py() is None


def test_a_posteriori_scales_the_precision_and_not_the_tests():
    rows = mixed_network(14)
    plain, scaled = rows.adjust(), rows.adjust(a_posteriori=True)
    factor = plain.summary["variance_factor"]
    assert_allclose(
        columns(scaled.stations, "sd_n", "ellipse_major"),
        columns(plain.stations, "sd_n", "ellipse_major") * factor**0.5,
    )
    assert_allclose(scaled.covariance(["S4", "S5"]), plain.covariance(["S4", "S5"]) * factor)
    assert scaled.observations["w"] == plain.observations["w"]


def test_the_default_refraction_serves_zeniths_that_state_none():
    rows = Survey(15, 4).observe_all("gnss", "zenith").rows()
    stated = [row | {"refraction": 0.13} for row in rows.observations]
    unstated = [row | {"refraction": None} for row in rows.observations]
    found = rows._replace(observations=unstated).adjust(refraction=0.13)
    assert_same_solution(found, rows._replace(observations=stated).adjust(), metres=1e-9)


def test_the_order_of_the_input_does_not_matter():
    rows, rng = mixed_network(16, 8), np.random.default_rng(0)
    shuffled = Rows(*([each[k] for k in rng.permutation(len(each))] for each in rows))
    solution = shuffled.adjust()
    assert_same_solution(solution, rows.adjust(), metres=1e-8, relative=1e-8)
    assert list(dict.fromkeys(solution.observations["id"].to_pylist())) == [row["id"] for row in shuffled.observations]


def test_results_do_not_depend_on_threads(monkeypatch):
    network, _ = bignet.simulate(6000)
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(bignet.adjust, [network] * 2))
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 1)
    for solution in together:
        assert_same_solution(solution, bignet.adjust(network), metres=1e-9, relative=1e-10)
