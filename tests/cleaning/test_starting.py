"""Wrong approximate coordinates, degenerate lines, loose stations, and false alarms before adjusting."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import bignet
from tests.support.mistakes import Trial, findings, total_station
from tests.support.networks import xyz


@pytest.fixture
def trial():
    return total_station(np.random.default_rng(0), (3, 3))


def notice(solution, kind):
    (found,) = (each for each in solution.summary["notices"] if each["kind"] == kind)
    return found


@pytest.mark.parametrize("fault", ["swapped", "zeros", "parent", "all zeros"])
def test_a_contradicted_position_is_found_anew(trial, fault):
    expected, station = trial.adjust(), trial.stations[4]
    zeros = dict.fromkeys("xyz", 0.0)
    station |= {"swapped": {"x": station["y"], "y": station["x"]}, "parent": trial.stations[1] | {"id": "P4"}}.get(
        fault, zeros
    )
    for other in trial.stations if fault == "all zeros" else ():
        other |= {} if other["fix"] else zeros
    solution = trial.adjust()
    assert_allclose(xyz(solution), xyz(expected), rtol=0, atol=1e-6)
    assert "P4" in notice(solution, "placed_anew")["stations"]


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("north", [0.4, 60.0])
def test_a_mirror_image_is_left(robust, north):
    """Two distances fit the given position, and only the third shows that it is on the wrong side."""
    held, true = {"A": (0.0, 0.0), "B": (100.0, 0.0), "C": (50.0, 30.0)}, np.array([40.0, north])
    stations = [{"id": name, "x": x, "y": y, "fix": "en"} for name, (x, y) in held.items()]
    stations.append({"id": "P", "x": 40.0, "y": -north, "fix": ""})
    rows = [
        {"type": "horizontal_distance", "from": name, "to": "P", "value": np.linalg.norm(true - at), "sigma": 0.002}
        for name, at in held.items()
    ]
    found = Trial({}, stations, rows, {"crs": "local"}).adjust(robust=robust)
    assert_allclose(xyz(found)[3, :2], true, atol=1e-6)


def test_switched_off_observations_help_to_place_a_station():
    held, true = {"A": (0.0, 0.0), "B": (100.0, 0.0), "C": (50.0, 30.0)}, np.array([40.0, 60.0])
    stations = [{"id": name, "x": x, "y": y, "fix": "en"} for name, (x, y) in held.items()] + [{"id": "P"}]
    rows = [
        {"type": "horizontal_distance", "from": name, "to": "P", "value": np.linalg.norm(true - at), "sigma": 0.002}
        | {"enabled": name != "C"}
        for name, at in held.items()
    ]
    found = Trial({}, stations, rows, {"crs": "local"}).adjust()
    assert_allclose(xyz(found)[3, :2], true, atol=1e-6)
    assert (found.summary["dof"], notice(found, "placed_by_switched_off")["stations"]) == (0, ["P"])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("line", ["plumbed", "millimetre"])
def test_degenerate_lines_converge_where_a_trust_region_does(line, seed):
    rng = np.random.default_rng(seed)
    held = {"A": np.array([0.0, 0, 0]), "B": np.array([200.0, 30, 5]), "C": np.array([-40.0, 250, -8])}
    held["D"] = np.array([150.0, -170, 60])
    true = held["A"] + ([0, 0, 30] if line == "plumbed" else [0.001, 0, 0])

    def computed(kind, name, at):
        east, north, up = at - held[name]
        return (
            np.degrees(np.arctan2(np.hypot(east, north), up)) if kind == "zenith" else np.linalg.norm([east, north, up])
        )

    plan = [("slope_distance", name, 0.003, rng.normal(0, 0.003)) for name in "BCD"]
    plan += [("slope_distance", "A", 0.0005, 0.0), *[("zenith", "A", 3 / 3600, 0.0)] * (line == "plumbed")]
    values = [computed(kind, name, true) + error for kind, name, _, error in plan]
    stations = [{"id": name, **dict(zip("xyz", at, strict=True)), "fix": "enu"} for name, at in held.items()]
    stations.append({"id": "P", "x": 0.0, "y": 0.0, "z": true[2], "fix": ""})
    rows = [
        {"type": kind, "from": name, "to": "P", "value": value, "sigma": sigma * (3600 if kind == "zenith" else 1)}
        for (kind, name, sigma, _), value in zip(plan, values, strict=True)
    ]
    found = Trial({}, stations, rows, {"crs": "local"}).adjust()

    def residuals(at):
        return [
            (computed(kind, name, at) - value) / sigma
            for (kind, name, sigma, _), value in zip(plan, values, strict=True)
        ]

    best = scipy.optimize.least_squares(
        residuals, xyz(found)[-1] + 2e-4, x_scale=1e-3, xtol=1e-14, ftol=1e-14, max_nfev=2000
    )
    assert_allclose(xyz(found)[-1], best.x, atol=1e-4)
    assert found.summary["vtpv"] == pytest.approx(2 * best.cost, abs=0.01)


@pytest.mark.parametrize("way", ["held", "free", "blocks"])
def test_loose_stations_are_left_out_on_request(way, request):
    trial = total_station(np.random.default_rng(0), (3, 3), free=way == "free")
    options = {"blocks": 2, "scheduler": request.getfixturevalue("scheduler")} if way == "blocks" else {}
    expected = trial.adjust()
    trial.stations += [{"id": "SPIRE", "x": 1900.0, "y": 5900.0, "z": 60.0}, {"id": "UNPLACED"}]
    trial.rows += [trial.rows[0] | {"id": "spire", "to": "SPIRE"}, trial.rows[2] | {"id": "far", "to": "UNPLACED"}]
    with pytest.raises(bignet.SingularError, match="--skip-loose"):
        trial.adjust(**options)
    found = trial.adjust(skip_loose=True, **options)
    assert notice(found, "loose_stations")["stations"] == ["SPIRE", "UNPLACED"]
    assert (found.summary["dof"], found.stations["sd_e"][-2:].null_count) == (expected.summary["dof"], 2)
    assert_allclose(xyz(found)[:-2], xyz(expected), rtol=0, atol=1e-6)


def test_a_network_without_a_datum_is_not_skipped():
    trial = total_station(np.random.default_rng(0), (3, 3), free=True)
    with pytest.raises(bignet.SingularError, match="datum is incomplete") as caught:
        bignet.adjust(trial.network(), skip_loose=True)
    assert "--skip-loose" not in str(caught.value)


@pytest.mark.parametrize(
    ("more", "is_twice"),
    [([("B", "A", -8.0)], False), ([("A", "B", 8.001), ("A", "B", 8.0)], False), ([("A", "B", 8.0)], True)],
)
def test_reciprocals_and_rounds_are_not_entered_twice(more, is_twice):
    lines = [("A", "B", 8.0), ("B", "C", 8.001), ("C", "A", -16.0), *more]
    rows = [{"type": "level", "from": a, "to": b, "value": value, "sigma": 0.001} for a, b, value in lines]
    stations = [{"id": "A", "z": 50.0, "fix": "u"}, {"id": "B"}, {"id": "C"}]
    assert bool(findings(Trial({}, stations, rows, {"crs": "local"}).adjust(), "duplicate_observation")) == is_twice
