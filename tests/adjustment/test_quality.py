"""Tests of observations, blunders, weights and variance components."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bignet
from tests.support import oracle
from tests.support.compare import assert_same_solution
from tests.support.networks import Rows, Survey, columns, mixed_network, xyz


def with_column(table, name, values):
    return table.set_column(table.schema.get_field_index(name), name, pa.array(values, from_pandas=True))


def flagged(solution):
    return {row["id"]: row for row in solution.observations.filter(pc.field("reason").is_valid()).to_pylist()}


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6))
def test_vector_tests_and_external_reliability_match_dense_formulas(seed):
    rows = mixed_network(seed)
    solution, dense = rows.adjust(), oracle.adjust(*rows)
    unknowns = oracle.free_components(*rows[:2])
    design, _ = oracle.linearise(rows.observations, dense.marks, unknowns)
    weight = np.linalg.inv(oracle.covariance_matrix(*rows[1:]))
    gain = np.linalg.solve(design.T @ weight @ design, design.T @ weight)
    control, weighted = weight - weight @ design @ gain, weight @ dense.residual
    found = dict(
        zip(
            ("chi2", "w_local", "external"),
            columns(solution.observations, "chi2", "w_local", "external").T,
            strict=True,
        )
    )
    correlated = {row[side] for row in rows.covariances for side in ("first", "second")}
    for row in rows.observations:
        at = oracle.row_slices(rows.observations)[0][row["id"]]
        if row["id"] not in correlated and (dense.mdb[at] < 100 * dense.sigma[at]).all():
            own = [k for k, (name, _) in enumerate(unknowns) if name in oracle.ends(row)]
            assert_allclose(
                found["external"][at], abs(gain[own, at]).max(0, initial=0) * dense.mdb[at], rtol=1e-3, atol=1e-8
            )
        if row["type"] not in oracle.VECTORS:
            assert np.isnan([found["chi2"][at], found["w_local"][at]]).all()
        elif np.linalg.eigvalsh(control[at, at])[0] > 1e-4 * weight[at, at].max():
            assert_allclose(
                found["chi2"][at], weighted[at] @ np.linalg.solve(control[at, at], weighted[at]), rtol=1e-3, atol=1e-4
            )
            axes = oracle.axes(dense.marks[row["from"]].lat, dense.marks[row["from"]].lon)
            assert_allclose(
                found["w_local"][at], axes @ weighted[at] / np.diag(axes @ control[at, at] @ axes.T) ** 0.5, atol=1e-3
            )
    assert_allclose(
        columns(solution.observations, "tau") * np.sqrt(dense.vtpv / dense.dof),
        columns(solution.observations, "w"),
        rtol=1e-4,
    )


def test_critical_values_and_positional_uncertainty_have_their_probabilities():
    solution = mixed_network(1).adjust()
    summary, station = solution.summary, solution.stations.to_pylist()[5]
    level, dof = 2 * stats.norm.sf(summary["critical_w"]), summary["dof"]
    t = stats.t.isf(level / 2, dof - 1)
    assert summary["critical_tau"] == pytest.approx(t * np.sqrt(dof / (dof - 1 + t * t)))
    assert stats.chi2.sf(summary["critical_chi2"], 3) == pytest.approx(level)
    errors = np.random.default_rng(0).normal(size=(400_000, 2)) * [station["ellipse_major"], station["ellipse_minor"]]
    assert np.mean(np.hypot(*errors.T) < station["pu_horizontal"]) == pytest.approx(0.95, abs=0.002)
    assert 2 * stats.norm.sf(station["pu_vertical"] / station["sd_u"]) == pytest.approx(0.05)


@pytest.mark.parametrize("test", ["auto", "pope"])
def test_planted_blunders_are_set_aside_and_nothing_else(test):
    network, _ = bignet.simulate(1500, seed=5)
    clean, observations, rng = bignet.adjust(network).observations, network.observations, np.random.default_rng(0)
    well = clean.group_by("id", use_threads=False).aggregate([("redundancy", "min"), ("sigma", "max")])
    planted = rng.choice(np.flatnonzero(columns(well, "redundancy_min") > 0.5), 30, replace=False)
    error = np.zeros(len(observations))
    error[planted] = rng.choice([-20, 30, 500], 30) * columns(well, "sigma_max")[planted]
    error /= np.where(np.isin(columns(observations, "type"), ["direction", "zenith"]), 3600, 1)
    for name in ("value", "dz"):
        observations = with_column(observations, name, columns(observations, name) + error)
    solution = bignet.adjust(
        bignet.from_tables(network.stations, observations, network.covariances), robust=True, test=test
    )

    ids = observations["id"].take(planted).to_pylist()
    assert set(flagged(solution)) == set(ids)
    assert all(
        row["outlier"] and row["residual"] is not None and row["w"] is None for row in flagged(solution).values()
    )
    without = with_column(observations, "enabled", error == 0)
    expected = bignet.adjust(bignet.from_tables(network.stations, without, network.covariances))
    assert_allclose(xyz(solution), xyz(expected), rtol=0, atol=1e-6)
    assert (solution.summary["dof"], solution.summary["set_aside"]) == (expected.summary["dof"], 30)


def test_what_is_set_aside_keeps_its_residual_through_saving_and_updates(tmp_path, run):
    survey = Survey(1).observe_all("level")
    rows = survey.rows()
    rows.observations[7]["value"] += 0.5
    status, out, _ = run("adjust", rows.write(tmp_path / "network"), "--robust", "--out", tmp_path / "result")
    assert (status, "1 set aside" in out) == (0, True)
    solution = bignet.load(tmp_path / "result")
    for each in (
        solution,
        solution.update(scale_observation={"o7": 2, "o1": 2}),
        solution.update(remove=["o1"], quick=True).update(),
    ):
        (row,) = flagged(each).values()
        heights = dict(
            zip(
                survey.names,
                columns(each.stations, "h") - [mark.row["geoid"] for mark in survey.marks.values()],
                strict=True,
            )
        )
        assert row["residual"] == pytest.approx(heights[row["to"]] - heights[row["from"]] - row["observed"], abs=1e-8)
        assert (row["id"], row["outlier"], "Baarda" in row["reason"]) == ("o7", True, True)
    assert_same_solution(restored := solution.update(restore=["o7"]), rows.adjust())
    assert (flagged(restored), set(flagged(restored.update(robust=True)))) == ({}, {"o7"})


def test_a_station_is_never_left_on_a_guess():
    survey = Survey(2, 6)
    survey.names.remove("S5")
    survey.observe_all("gnss")
    pair = [survey.observe("gnss", name, "S5")["id"] for name in ("S1", "S2")]
    rows = survey.rows()
    rows.observations[-1]["dx"] += 1.0
    solution = rows.adjust(robust=True)
    assert {name: row["enabled"] for name, row in flagged(solution).items()} == dict.fromkeys(pair, True)
    assert "cannot be told from " + pair[1] in flagged(solution)[pair[0]]["reason"]
    assert set(flagged(solution.update(scale_sigma={"gnss": 1.1}))) == set(pair)
    error = xyz(solution) - [mark.xyz for mark in survey.marks.values()]
    assert abs(error[:5]).max() < 0.02
    assert abs(error[5, 0]) < 3 * solution.stations["sd_x"][5].as_py()


def test_a_blunder_too_gross_to_converge_with_is_set_aside():
    rows = Survey(3).observe_all("direction", "horizontal_distance").rows({"S0": "en", "S1": "en"})
    rows.observations[-1]["value"] *= 100
    assert set(flagged(rows.adjust(robust=True))) == {rows.observations[-1]["id"]}


def test_sigmas_that_are_all_too_small_are_not_taken_for_blunders():
    network, _ = bignet.simulate(300, gnss_only=True)
    optimistic = bignet.adjust(network).update(scale_sigma={"gnss": 0.1})
    assert optimistic.update(robust=True).summary["set_aside"] == 0
    assert "search for blunders stopped" in optimistic.update(robust=True, test="baarda").summary["warnings"][-1]


def test_variance_components_recover_planted_factors():
    planted = {"gnss": 3.0, "directions": 0.5, "distances": 1.0, "zeniths": 2.0}
    wrong = bignet.adjust(bignet.simulate(8000)[0]).update(scale_sigma={name: 1 / k for name, k in planted.items()})
    solution = bignet.adjust(wrong.network, variance_components=True)
    for each in solution.summary["variance_components"]:
        true = planted.get(each["group"], 1.0)
        assert abs(each["factor"] - true) < min(3.5 * each["sigma"], 0.05 * true if each["group"] in planted else 1)
    assert solution.summary["variance_factor"] == pytest.approx(1, abs=2e-3)


def test_the_uncertainty_of_a_variance_component_matches_its_scatter():
    survey = Survey(4, 8).observe_all("gnss", "level")
    found = [survey.rows().adjust(variance_components=True).summary["variance_components"] for _ in range(60)]
    factor, sigma = (np.array([[each[key] for each in trial] for trial in found]) for key in ("factor", "sigma"))
    assert_allclose(factor.std(0) / sigma.mean(0), 1, atol=0.3)
    assert_allclose(factor.mean(0), 1, atol=0.07)


def test_weight_models_match_propagation_by_finite_differences():
    survey = Survey(5, 4, deflected=False).observe_all("gnss")
    kinds = ["slope_distance", "horizontal_distance", "direction", "angle", "zenith"]
    survey.observe_at_random(kinds)
    rows, set_up = survey.rows(offset=0.0), np.array([0.002, 0.002, 0.003])
    models = [{"type": kind, "centring": 0.002, "height": 0.003} for kind in [*kinds, "gnss"]]
    expected = []
    for row in rows.observations:
        partials = np.array(
            [[oracle.partial(row, survey.marks, end, axis) for axis in range(3)] for end in oracle.ends(row)]
        )
        expected += list(np.diag(oracle.covariance_matrix([row], [])) + ((partials * set_up[:, None]) ** 2).sum((0, 1)))
    assert_allclose(columns(rows.adjust(weights=models).observations, "sigma") ** 2, expected, rtol=2e-3)


def test_a_config_file_is_stored_and_its_models_weight_campaigns_too(tmp_path, run):
    survey = Survey(6, 4).observe_all("gnss", "slope_distance")
    rows, config = survey.rows({}), tmp_path / "options.toml"
    config.write_text(
        'fix = ["S0"]\n[[weights]]\ntype = "slope_distance"\nconstant = 0.001\nppm = 2\n'
        '[[weights]]\ngroup = "gnss"\nconstant = 0.003\nppm = 1\nvertical_constant = 0.009\n'
    )
    first = rows._replace(observations=rows.observations[:-1]).write(tmp_path / "network")
    assert run("adjust", first, "--config", config, "--out", tmp_path / "result")[0] == 0
    solution = bignet.load(tmp_path / "result")
    assert solution.summary["config"] == config.read_text()
    later = solution.update(Rows([], rows.observations[-1:], []).network()).observations
    sigma, observed = columns(later, "sigma", "observed").T
    assert_allclose(sigma[-6:], 0.001 + 2e-6 * observed[-6:], rtol=5e-3)
    extra = 1e-6 * np.linalg.norm(observed[:3])
    assert (sigma[:3] ** 2).sum() == pytest.approx(2 * (0.003 + extra) ** 2 + (0.009 + extra) ** 2, rel=1e-3)
    for text in (
        "robust = 1",
        "colour = true",
        "[[weights]]\ngroup = 'none'\nppm = 1",
        "[[weights]]\ntype = 'gnss'\nppm = -1",
        "fix = [1]",
        "=",
    ):
        config.write_text(text)
        assert run("adjust", first, "--config", config, "--fix", "S0", "--out", tmp_path / "other")[0] == 2


def test_likely_mistakes_are_found_before_solving():
    survey = Survey(7).observe_all("gnss")
    survey.marks["s1"] = oracle.Mark(survey.marks["S1"].row | {"id": "s1"})
    survey.observe("gnss", "S0", "s1")
    rows = survey.rows(noise=False, offset=0.05)
    assert [each["kind"] for each in mixed_network(1).adjust().summary["findings"]] == []
    assert {each["kind"] for each in rows.adjust().summary["findings"]} == {"similar_ids", "coincident_stations"}
    back = rows.observations[3]
    rows.observations.append(
        back | {"id": "back", "from": back["to"], "to": back["from"]} | {k: -back[k] for k in ("dx", "dy", "dz")}
    )
    rows.observations[6]["to"] = "S5"
    found = {each["kind"]: each["text"] for each in rows.adjust().summary["findings"]}
    assert "back repeats o3" in found["duplicate_observation"]
    assert "o6 (S1 to S5)" in found["gross_misclosure"]
    assert "would fit to S3" in found["gross_misclosure"]


def test_a_campaign_is_screened_and_edits_come_after_its_weight_model():
    rows = Survey(8, 4).observe_all("gnss", "slope_distance").rows()
    base = rows._replace(observations=rows.observations[:-1]).adjust(
        weights=[{"type": "slope_distance", "constant": 0.003}]
    )
    campaign = [
        rows.observations[-1] | {"value": 5.0},
        rows.observations[0] | {"id": "again"},
        rows.observations[1] | {"id": "new", "dx": rows.observations[1]["dx"] + 0.001},
    ]
    later = base.update(Rows([], campaign, []).network(), set_sigma={"o11": 500.0})
    assert later.observations.filter(pc.field("id") == "o11")["sigma"].to_pylist() == pytest.approx([500.0], rel=1e-15)
    assert [each["kind"] for each in later.summary["findings"]] == ["duplicate_observation"]
    campaign[0]["sigma"] = 20.0
    plain = rows._replace(observations=rows.observations[:-1]).adjust().update(Rows([], campaign[:1], []).network())
    assert [each["kind"] for each in plain.summary["findings"]] == ["gross_misclosure"]
    with pytest.raises(bignet.InputError, match="in the result already"):
        later.update(remove=["new"]).update(Rows([], [row | {"id": None} for row in campaign], []).network())


def test_a_model_that_needs_lengths_is_refused_without_positions():
    rows = Survey(1, 3).observe_all("level").rows({"S0": "u"})
    bare = rows._replace(stations=[{name: row[name] for name in ("id", "h", "fix")} for row in rows.stations])
    with pytest.raises(bignet.InputError, match="no position"):
        bare.adjust(weights=[{"type": "level", "root_km": 0.001}])


@pytest.mark.parametrize("seed", range(12))
def test_a_weak_third_line_does_not_decide_between_two_good_ones(seed):
    errors = np.random.default_rng(seed).normal(0, [0.001, 0.001, 0.03]) + np.array([0.02, 0, 0])
    lines = {"type": ["level"] * 3, "from": ["A"] * 3, "to": ["B"] * 3, "value": errors, "sigma": [0.001, 0.001, 0.03]}
    stations = {"id": ["A", "B"], "h": [0.0, 0.0], "fix": ["u", ""]}
    found = bignet.adjust(bignet.from_tables(stations, lines), robust=True).stations.to_pylist()[1]
    assert abs(found["h"]) < 3 * found["sd_u"]
