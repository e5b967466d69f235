"""Free networks against a dense pseudo-inverse."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bignet
from tests.support import oracle
from tests.support.compare import assert_same_solution
from tests.support.networks import CENTRES, Rows, Survey, columns, xyz

# Types, what is held, and the defect. These leave the network exactly singular even on the ellipsoid.
EXACT = [(["gnss"], {}, 3), (["level"], {}, 1), (["slope_distance"], {}, 6), (["slope_distance"], {"S0": "enu"}, 3),
         (["slope_distance"], {"S0": "enu", "S1": "enu"}, 1), (["gnss", "slope_distance"], {}, 3)]  # fmt: skip


def surveyed(seed, kinds, count=7, centre=CENTRES[0]):
    survey = Survey(seed, count, centre, deflected=False)
    for mark in list(survey.marks.values())[::2]:  # or slope distances would hardly give heights
        survey.marks[mark.row["id"]] = mark.moved(0, 0, survey.rng.uniform(500, 1500))
    for row in survey.observe_all(*kinds).observations:
        row |= {"hi": 0.0, "ht": 0.0} if "hi" in row else {}
        row |= dict(zip(oracle.VECTORS.get(row["type"], ["value"]), oracle.compute(row, survey.marks), strict=True))
    return survey


def dense_at(solution, rows):
    """The whitened design and misclosures at the solution, and the place of each unknown among the components."""
    found = zip(rows.stations, solution.stations.select(["lat", "lon", "h"]).to_pylist(), strict=True)
    marks = {row["id"]: oracle.Mark(row | moved) for row, moved in found}
    unknowns = oracle.free_components(rows.stations, rows.observations)
    design, misclosure = oracle.linearise(rows.observations, marks, unknowns)
    whiten = np.linalg.inv(np.linalg.cholesky(oracle.covariance_matrix(rows.observations, rows.covariances)))
    return (
        whiten @ design,
        whiten @ misclosure,
        np.array([3 * list(marks).index(name) + axis for name, axis in unknowns]),
    )


@pytest.mark.parametrize("solver", ["cholesky", "qr"])
@pytest.mark.parametrize(("kinds", "fix", "defect"), EXACT)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6), centre=st.sampled_from(CENTRES), some=st.booleans())
def test_a_free_network_matches_the_pseudo_inverse(solver, kinds, fix, defect, seed, centre, some):
    rows = surveyed(seed, kinds, centre=centre).rows(fix, offset=0.05)
    names = [row["id"] for row in rows.stations]
    solution = rows.adjust(free=True, datum=names[2:6] if some else (), solver=solver)
    design, misclosure, place = dense_at(solution, rows)
    u, s, vt = np.linalg.svd(design, full_matrices=False)
    rank = len(s) - defect
    assert s[rank] < 1e-6 * s[0] < s[rank - 1]
    assert (solution.summary["defect"], solution.summary["dof"]) == (defect, len(design) - rank)

    null, chosen = vt[rank:].T, np.isin(place // 3, range(2, 6) if some else range(7))
    to_datum = np.eye(len(place)) - null @ np.linalg.pinv(null * chosen[:, None])
    expected = to_datum @ (vt[:rank].T / s[:rank] ** 2) @ vt[:rank] @ to_datum.T
    found = solution.covariance(names, local=True)[np.ix_(place, place)]
    assert_allclose(found, expected, atol=2e-5 * abs(expected).max())
    sd = columns(solution.stations, "sd_e", "sd_n", "sd_u").ravel()[place]
    assert_allclose(sd**2, np.diag(expected), atol=2e-5 * abs(expected).max())
    assert_allclose(columns(solution.observations, "redundancy").sum(), len(design) - rank, atol=1e-6)
    assert abs(u[:, :rank].T @ misclosure).max() < 1e-4  # no step is left
    shift = columns(solution.stations, "shift_e", "shift_n", "shift_u").ravel()[place]
    assert abs((null * chosen[:, None]).T @ shift).max() < 1e-6


@pytest.mark.parametrize(
    ("kinds", "fix", "defect"),
    [
        (["direction", "slope_distance", "zenith"], {}, 4),
        (["direction", "zenith"], {}, 5),
        (["direction", "horizontal_distance"], {}, 3),
        (["direction"], {}, 4),
        (["direction", "horizontal_distance"], {"S0": "en"}, 1),
        (["azimuth", "ellipsoid_distance", "level"], {}, 3),
        (["gnss", "level", "zenith"], {"S1": "u"}, 2),
        (["gnss"], {"S0": "enu"}, 0),
    ],
)
def test_the_defect_is_found_where_curvature_nearly_hides_it(backend, kinds, fix, defect):
    rows = Survey(3, 7).observe_all(*kinds).rows(fix, offset=0.02)
    summary = (solution := rows.adjust(free=True)).summary
    assert summary["defect"] == defect
    assert columns(solution.observations, "redundancy").sum() == pytest.approx(summary["dof"], abs=1e-6)
    assert 1e-4 < summary["global_test"]["probability"] < 1 - 1e-4
    assert np.nanmax(columns(solution.stations, "sd_e", "sd_n", "sd_u")) < 0.03


def test_each_part_has_its_own_datum(backend):
    parts = [
        surveyed(k, kinds, 5).rows({})
        for k, kinds in enumerate([["gnss"], ["level"], ["direction", "ellipsoid_distance"]])
    ]
    parts.append(surveyed(9, ["gnss"], 5).rows())
    for k, part in enumerate(parts):
        for row in part.stations + part.observations:
            row |= {name: f"{k}{row[name]}" for name in ("id", "from", "to") if name in row}
    whole = Rows(*([row for part in parts for row in part[table]] for table in range(3))).adjust(free=True)
    apart = [part.adjust(free=True) for part in parts]
    assert whole.summary["defect"] == 7
    for names, tolerance in ((["x", "y", "z"], 1e-7), (["sd_e", "sd_n", "sd_u"], 1e-9)):
        expected = np.concatenate([columns(each.stations, *names) for each in apart])
        assert_allclose(columns(whole.stations, *names), expected, rtol=0, atol=tolerance)
    assert not whole.covariance(["0S1", "3S1"])[:3, 3:].any()


def test_a_free_simulated_network_keeps_its_centroid():
    network, truth = bignet.simulate(2000)
    stations = network.stations.drop_columns("fix")
    free = bignet.adjust(bignet.from_tables(stations, network.observations, network.covariances), free=True)
    given_xyz = np.column_stack(oracle.CARTESIAN.transform(*columns(stations, "lon", "lat", "h").T))
    assert free.summary["defect"] == 3
    assert abs((xyz(free) - given_xyz).mean(0)).max() < 1e-7
    error = xyz(free) - columns(truth, *"xyz")
    assert (abs(error - error.mean(0)) < 5 * columns(free.stations, "sd_x", "sd_y", "sd_z")).all()


@pytest.mark.parametrize(
    ("kinds", "route"), [(["gnss", "level"], "datum"), (["direction", "horizontal_distance"], "refactor")]
)
def test_a_result_moves_to_another_datum(tmp_path, kinds, route):
    rows = Survey(4).observe_all(*kinds).rows({})
    rows.adjust(free=True).save(tmp_path)
    moved = bignet.load(tmp_path).update(datum=["S1", "S4"])
    assert moved.summary["update"]["route"] == route
    assert_same_solution(moved, rows.adjust(datum=["S1", "S4"]), metres=1e-6)
    assert_same_solution(moved.update(datum=[]), rows.adjust(free=True), metres=1e-6)
    assert_same_solution(moved.update(free=False, fix=["S0", "S1"]), rows.adjust(fix=["S0", "S1"]))


def test_too_few_datum_stations_are_refused():
    rows = Survey(4).observe_all("direction", "horizontal_distance").rows({})
    with pytest.raises(bignet.SingularError, match=r"do not fix.*rotate"):
        rows.adjust(datum=["S1"])


def test_a_loose_station_is_no_datum_defect(backend):
    survey = Survey(5, 5)
    for name in ("S1", "S2", "S3"):
        survey.observe("gnss", "S0", name)
    survey.observe("horizontal_distance", "S2", "S4")
    with pytest.raises(bignet.SingularError, match="S4 is loose along azimuth") as caught:
        survey.rows({}).adjust(free=True)
    line = oracle.compute({"type": "azimuth", "from": "S4", "to": "S2"}, survey.marks)[0]
    assert f"azimuth {round(line + 90) % 180}°, and has 1 horizontal_distance (o3)" in str(caught.value)


def test_a_tilt_is_named():
    with pytest.raises(bignet.SingularError, match=r"7 stations .* can tilt"):
        surveyed(1, ["slope_distance"]).rows({"S0": "enu", "S1": "enu"}).adjust()


@pytest.mark.parametrize(("kinds", "defect"), [(["gnss", "level"], 3), (["direction", "horizontal_distance"], 3)])
def test_a_sample_of_the_observations_never_decides_wrongly(monkeypatch, kinds, defect):
    rows = Survey(3, 7).observe_all(*kinds).rows({})
    whole = rows.adjust(free=True)
    for size in (1, 4, 15):
        monkeypatch.setattr("bignet.datum.defect._SAMPLE", size)
        assert_same_solution(found := rows.adjust(free=True), whole, metres=1e-7)
        assert found.summary["defect"] == defect
