"""QR, the choice between solvers, and the damping of the iteration."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bignet
from bignet.solving.solver import Solver
from tests.support import oracle
from tests.support.compare import assert_matches_oracle, assert_same_solution
from tests.support.networks import CENTRES, Rows, Survey, columns, mixed_network


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), centre=st.sampled_from(CENTRES))
def test_qr_matches_a_dense_adjustment(seed, centre):
    rows = mixed_network(seed, 6, centre)
    solution = rows.adjust(solver="qr")
    assert solution.summary["solver"] == "qr"
    assert_matches_oracle(solution, rows)


def wide_levelling(seed, smallest):
    rng, count = np.random.default_rng(seed), 25
    height = rng.uniform(0, 100, count)
    pairs = [(int(rng.integers(k)), k) for k in range(1, count)] + [
        rng.choice(count, 2, replace=False) for _ in range(12)
    ]
    sigmas = smallest * 10.0 ** rng.choice([0, 4.5, 9], len(pairs))
    sigmas[[0 in pair for pair in pairs]] = smallest * 1e9
    stations = [{"id": "0", "h": height[0], "fix": "u"}, *({"id": str(k)} for k in range(1, count))]
    observations = [
        {
            "type": "level",
            "from": str(a),
            "to": str(b),
            "value": height[b] - height[a] + rng.normal(0, sigma),
            "sigma": sigma,
        }
        for (a, b), sigma in zip(pairs, sigmas, strict=True)
    ]
    return Rows(stations, observations, [])


@pytest.mark.parametrize("smallest", [1e-9, 1e-7])
@pytest.mark.parametrize("seed", range(3))
def test_sigmas_over_nine_orders_of_magnitude_match_extended_precision(seed, smallest):
    rows = wide_levelling(seed, smallest)
    with mpmath.workdps(60):
        design, right = (
            mpmath.zeros(len(rows.observations), len(rows.stations)),
            mpmath.zeros(len(rows.observations), 1),
        )
        for i, row in enumerate(rows.observations):
            weight = 1 / mpmath.mpf(row["sigma"])
            design[i, int(row["to"])], design[i, int(row["from"])] = weight, -weight
            right[i] = weight * row["value"] - design[i, 0] * rows.stations[0]["h"]
        design = design[:, 1:]
        inverse = (design.T * design) ** -1
        heights, hat = inverse * (design.T * right), design * inverse * design.T

    solution = rows.adjust()
    assert (solution.summary["solver"], solution.summary["condition"] > 1e15) == ("qr", True)
    assert_allclose(columns(solution.stations, "h")[1:], [float(h) for h in heights], rtol=0, atol=1e-5)
    assert_allclose(
        columns(solution.stations, "sd_u")[1:] ** 2, [float(inverse[k, k]) for k in range(inverse.rows)], rtol=1e-5
    )
    assert_allclose(
        columns(solution.observations, "redundancy"), [float(1 - hat[k, k]) for k in range(hat.rows)], atol=1e-5
    )
    with pytest.raises(bignet.SingularError, match="--solver qr"):
        rows.adjust(solver="cholesky")


def test_qr_does_not_take_a_loose_station_for_a_weak_one():
    survey = Survey(5, 3)
    survey.observe("gnss", "S0", "S1")
    for _ in range(3):
        survey.observe("horizontal_distance", "S1", "S2")
    with pytest.raises(bignet.SingularError, match="S2 is loose"):
        survey.rows().adjust(solver="qr")


@pytest.mark.parametrize(("quick_factor", "is_reused"), [(0, True), (10**6, False)])
def test_reusing_the_factor_changes_no_figure(monkeypatch, quick_factor, is_reused):
    network, refined, refine = bignet.simulate(2000)[0], [], Solver._refine
    plain = bignet.adjust(network)
    monkeypatch.setattr("bignet.solving.local_system._REUSE_FROM_UNKNOWNS", 0)
    monkeypatch.setattr("bignet.solving.solver._QUICK_FACTOR", quick_factor)
    monkeypatch.setattr(Solver, "_refine", lambda solver: refined.append(1) or refine(solver))
    assert_same_solution(bignet.adjust(network), plain, metres=1e-7, relative=1e-6)
    assert bool(refined) == is_reused


@pytest.mark.parametrize("seed", range(10))
def test_poor_starting_values_converge(seed):
    survey = Survey(seed, 7).observe_all("direction", "slope_distance", "zenith")
    rows = survey.rows({"S0": "enu", "S1": "enu"}, offset=250.0)
    true = [mark.row | {"fix": row["fix"]} for mark, row in zip(survey.marks.values(), rows.stations, strict=True)]
    assert_same_solution(rows.adjust(), rows._replace(stations=true).adjust(), metres=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_a_line_shorter_than_the_error_of_its_ends_converges(seed):
    survey = Survey(seed, 4).observe_all("direction", "horizontal_distance")
    survey.marks["E"] = oracle.Mark(survey.marks["S2"].moved(0.1, 0.15, 0).row | {"id": "E"})
    survey.observe("direction", "S2", "E", sigma=30.0)
    survey.observe("horizontal_distance", "S2", "E")
    rows = survey.rows({"S0": "en", "S1": "en"}, offset=0.5)
    true = [
        row | {name: mark.row[name] for name in ("lat", "lon")}
        for mark, row in zip(survey.marks.values(), rows.stations, strict=True)
    ]
    assert_same_solution(rows.adjust(), rows._replace(stations=true).adjust(), metres=1e-6)


@pytest.mark.parametrize("options", [{}, {"free": True}])
def test_subtrees_change_no_figure_on_any_number_of_threads(monkeypatch, options):
    network = bignet.simulate(1500)[0]
    if options:
        network = bignet.from_tables(network.stations.drop_columns("fix"), network.observations, network.covariances)
    plain = bignet.adjust(network, **options)
    for module in ("factor", "multifrontal", "inverse.selected"):
        monkeypatch.setattr(f"bignet.linalg.{module}._SMALLEST_TASK", 1.0)
    split = bignet.adjust(network, **options)
    assert_same_solution(split, plain, metres=1e-8, relative=1e-7)
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 1)
    alone = bignet.adjust(network, **options)
    assert (alone.stations, alone.observations) == (split.stations, split.observations)


@pytest.mark.parametrize("stretch", [1, 2, 7])
def test_work_that_is_cut_small_and_shared_out_matches_a_dense_adjustment(monkeypatch, stretch):
    monkeypatch.setattr("bignet.equations.runs._STRETCH", stretch)
    monkeypatch.setattr("bignet._jit.SMALLEST_RANGE", 1)
    monkeypatch.setattr("bignet.linalg.inverse.selected._ENTRIES_AN_ITEM", 1)
    for module in ("factor", "multifrontal", "inverse.selected"):
        monkeypatch.setattr(f"bignet.linalg.{module}._SMALLEST_TASK", 1.0)
    rows = mixed_network(stretch, 8, CENTRES[0])
    assert_matches_oracle(rows.adjust(), rows)
    bare = [{key: row[key] for key in row.keys() - {"hi", "ht", "refraction"}} for row in rows.observations]
    zeros = [row | {"hi": 0.0} for row in bare]
    assert_same_solution(*(rows._replace(observations=own).adjust() for own in (bare, zeros)), 1e-9, 1e-9)


def test_clusters_multiplied_in_tiles_match_a_dense_adjustment(monkeypatch):
    monkeypatch.setattr("bignet.quality.residuals._TILED_ROWS", 2)
    monkeypatch.setattr("bignet.linalg.tiles._TILE", 2)
    rows = mixed_network(3, 8, CENTRES[0])
    assert rows.covariances
    assert_matches_oracle(rows.adjust(), rows)
