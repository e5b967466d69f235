"""Networks that have no solution name the stations concerned."""

import itertools

import pytest

import bignet
from tests.support.networks import Survey


def refusal(rows, error=bignet.SingularError, **options):
    with pytest.raises(error) as caught:
        rows.adjust(**options)
    return caught.value


@pytest.mark.parametrize(
    ("kinds", "fix", "cause"),
    [
        (["gnss"], {}, "shift horizontally"),
        (["gnss"], {"S0": "en"}, "shift vertically"),
        (["level", "horizontal_distance"], {"S0": "en", "S1": "en"}, "shift vertically"),
        (["direction", "slope_distance", "zenith"], {"S0": "enu"}, "rotate"),
        (["azimuth"], {"S0": "enu"}, "change scale"),
    ],
)
def test_an_incomplete_datum_is_explained(kinds, fix, cause):
    error = refusal(Survey(1, 4).observe_all(*kinds).rows(fix))
    assert cause in str(error)
    assert error.stations == ("S0", "S1", "S2", "S3")


def test_an_island_is_named_alone():
    survey = Survey(1, 5)
    for pair in (("S0", "S1"), ("S1", "S2"), ("S3", "S4")):
        survey.observe("gnss", *pair)
    assert refusal(survey.rows()).stations == ("S3", "S4")


@pytest.mark.parametrize("seed", range(8))
def test_a_station_on_one_distance_is_named_alone(backend, seed):
    survey = Survey(seed, 5)
    for name in ("S1", "S2", "S3"):
        survey.observe("gnss", "S0", name)
    for _ in range(3):
        survey.observe("horizontal_distance", "S2", "S4", hi=0.0, ht=0.0)
    assert refusal(survey.rows()).stations == ("S4",)


def test_a_hinge_in_a_large_network_is_found(backend):
    network, _ = bignet.simulate(3000)
    anchor = network.stations.slice(2999).to_pylist()[0]
    stations = {"id": ["X", "Y"], "lat": [anchor["lat"] + 0.01] * 2, "lon": [anchor["lon"], anchor["lon"] + 0.01]}
    sides = {"from": [anchor["id"], anchor["id"], "X"], "to": ["X", "Y", "Y"], "value": [1112.0, 1347.0, 760.0]}
    triangle = bignet.from_tables(stations, sides | {"type": ["ellipsoid_distance"] * 3, "sigma": [0.001] * 3})
    with pytest.raises(bignet.SingularError) as caught:
        bignet.adjust([network, triangle])
    assert set(caught.value.stations) == {"X", "Y"}


def test_distances_that_cannot_meet_do_not_converge(backend, tmp_path, run):
    survey = Survey(1, 3)
    for name in ("S0", "S1"):
        survey.observe("horizontal_distance", name, "S2", value=100.0)
    rows = survey.rows({"S0": "enu", "S1": "enu"})
    error = refusal(rows, bignet.AdjustmentError)
    assert error.stations == ("S2",)
    status, _, err = run("adjust", rows.write(tmp_path / "network"), "--out", tmp_path / "result")
    assert (status, "S2" in err, (tmp_path / "result").exists()) == (3, True, False)


def test_the_iteration_limit_is_kept():
    error = refusal(
        Survey(1, 4).observe_all("gnss", "direction").rows(offset=50), bignet.ConvergenceError, max_iterations=1
    )
    assert set(error.stations) == {"S1", "S2", "S3"}
    assert error.observations


def test_a_station_that_cannot_be_placed_is_named():
    survey = Survey(1, 3)
    survey.observe("gnss", "S0", "S1")
    survey.observe("horizontal_distance", "S0", "S2")
    rows = survey.rows()
    rows.stations[2] = {"id": "S2"}
    assert refusal(rows).stations == ("S2",)


def test_a_sight_between_coincident_stations_is_named():
    survey = Survey(1, 3).observe_all("gnss")
    survey.observe("azimuth", "S1", "S2", hi=0.0, ht=0.0)
    rows = survey.rows()
    rows.stations[2] = rows.stations[1] | {"id": "S2"}
    assert "S2 (" in rows.adjust().summary["warnings"][0]
    error = refusal(rows, fix=["S1", "S2"])
    assert (error.stations, error.observations) == (("S1", "S2"), ("o3",))


def test_a_job_that_cannot_fit_is_refused_before_it_allocates(backend, tmp_path, run, monkeypatch):
    bignet.simulate(3000)[0].save(tmp_path / "network")
    monkeypatch.setattr("bignet._memory._NOT_WORTH_ASKING", 0)
    monkeypatch.setattr("bignet._memory.available_bytes", lambda: 3e6)
    status, _, err = run("adjust", tmp_path / "network", "--out", tmp_path / "result")
    assert (status, "factor" in err, "GB is available" in err) == (2, True, True)


@pytest.mark.parametrize("kinds", [["direction", "slope_distance", "zenith"], ["horizontal_distance"]])
@pytest.mark.parametrize("seed", range(4))
def test_a_hinge_that_only_curvature_stiffens_is_named(seed, kinds):
    survey = Survey(seed, 7)
    for figure in (survey.names[:4], survey.names[3:]):
        for kind, (a, b) in itertools.product(kinds, itertools.permutations(figure, 2)):
            survey.observe(kind, a, b, set=figure[0])
    assert set(refusal(survey.rows({"S0": "enu", "S1": "enu"})).stations) == {"S4", "S5", "S6"}
