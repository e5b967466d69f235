"""Systematic parameters, and quantities between pairs of stations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bignet
from tests.support import oracle
from tests.support.networks import Survey, columns, mixed_network, xyz

ESTIMATE = {
    "slope_distance": ["scale", "zero"],
    "zenith": ["refraction"],
    "level": ["scale"],
    "tilted": ["rotation", "scale"],
}
PLANTED = {"distance_scale": 25.0, "zero_error": -0.03, "refraction": 0.4, "staff_scale": 80.0, "rotation_x": 2.0,
           "rotation_y": -3.0, "rotation_z": 5.0, "baseline_scale": -12.0}  # fmt: skip


def biased_rows(noise):
    survey = Survey(1, 7).observe_all("gnss", "slope_distance", "zenith", "level")
    for name in survey.names[1:]:
        row = survey.observe("gnss", "S0", name, group="tilted")
        true = oracle.observed(row)
        turned = true * (1 - 12e-6) + np.cross(np.radians([2, -3, 5]) / 3600, true)
        row |= dict(zip(("dx", "dy", "dz"), turned, strict=True))
    for row in survey.observations:
        if row["type"] == "slope_distance":
            row["value"] = row["value"] * (1 + 25e-6) - 0.03
        elif row["type"] == "level":
            row["value"] *= 1 + 80e-6
        elif row["type"] == "zenith":
            row["refraction"] -= 0.4
    return survey.rows(noise=noise)


def test_planted_systematic_errors_are_recovered():
    solution = biased_rows(noise=False).adjust(estimate=ESTIMATE)
    assert {each["parameter"]: each["value"] for each in solution.summary["parameters"]} == pytest.approx(
        PLANTED, rel=2e-4
    )
    assert solution.summary["vtpv"] < 1e-5


def test_the_sigma_of_a_parameter_matches_the_fall_in_vtpv(tmp_path, run):
    rows = biased_rows(noise=True)
    whole = rows.adjust(estimate=ESTIMATE)
    without = rows.adjust(estimate=ESTIMATE | {"slope_distance": ["scale"]}).summary
    zero = next(each for each in whole.summary["parameters"] if each["parameter"] == "zero_error")
    assert (zero["value"] / zero["sigma"]) ** 2 == pytest.approx(without["vtpv"] - whole.summary["vtpv"], rel=1e-5)
    assert (zero["significant"], without["dof"] - whole.summary["dof"]) == (True, 1)
    assert columns(whole.observations, "redundancy").sum() == pytest.approx(whole.summary["dof"])
    status, out, _ = run("adjust", rows.write(tmp_path / "n"), "--out", tmp_path / "r", "--estimate", "level=scale")
    assert (status, "staff_scale" in out) == (0, True)


@pytest.mark.parametrize(
    ("estimate", "cause"),
    [
        ({"nobody": ["scale"]}, "unknown group"),
        ({"level": ["zero"]}, "no observations that"),
        ({"level": ["tilt"]}, "not one of"),
    ],
)
def test_a_parameter_that_applies_to_nothing_is_refused(estimate, cause):
    with pytest.raises(bignet.InputError, match=cause):
        Survey(1, 3).observe_all("level").rows().adjust(estimate=estimate)


def test_a_parameter_that_nothing_determines_is_named():
    survey = Survey(1, 4)
    for name in survey.names[1:] * 2:
        survey.observe("gnss", "S0", name, hi=0.0, ht=0.0)
    with pytest.raises(bignet.SingularError, match="baseline_scale of group 'gnss'"):
        survey.rows().adjust(estimate={"gnss": ["scale"]})


def test_quantities_between_stations_match_dense_propagation(tmp_path, run):
    rows = mixed_network(3, 8)
    solution, dense = rows.adjust(), oracle.adjust(*rows)
    marks = {name: oracle.Mark(mark.row | {"xi": 0, "eta": 0}) for name, mark in dense.marks.items()}
    pairs = [("S3", "S7"), ("S6", "S0"), ("S7", "S4")]
    for found, (a, b) in zip(solution.between(pairs).to_pylist(), pairs, strict=True):
        place = [3 * int(name[1]) + axis for name in (a, b) for axis in range(3)]
        joint = dense.covariance[np.ix_(place, place)]
        kinds = {
            "distance": "ellipsoid_distance",
            "slope_distance": "slope_distance",
            "azimuth": "azimuth",
            "height_difference": "level",
        }
        for column, kind in kinds.items():
            row = {"type": kind, "from": a, "to": b}
            gradient = np.array([oracle.partial(row, marks, name, axis)[0] for name in (a, b) for axis in range(3)])
            assert oracle.difference(row, found[column], oracle.compute(row, marks)[0]) == pytest.approx(
                0, abs=1e-4 if kind == "azimuth" else 1e-6
            )
            assert found[f"sd_{column}"] == pytest.approx(np.sqrt(gradient @ joint @ gradient), rel=1e-5)
        turn = marks[a].horizon @ np.c_[-marks[a].horizon.T, marks[b].horizon.T]
        assert_allclose(
            [found["ellipse_minor"], found["ellipse_major"]],
            np.linalg.eigvalsh((turn @ joint @ turn.T)[:2, :2]) ** 0.5,
            rtol=1e-5,
        )
    solution.save(tmp_path)
    status, out, _ = run("between", tmp_path, "S3", "S7")
    assert (status, f"{np.linalg.norm(xyz(solution)[3] - xyz(solution)[7]):.4f} m" in out) == (0, True)
    assert run("between", tmp_path, "S3")[0] == run("between", tmp_path, "S3", "S3")[0] == 2


def test_a_levelling_network_has_only_height_differences():
    rows = Survey(1, 3).observe_all("level").rows({"S0": "u"})
    rows = rows._replace(stations=[{name: row[name] for name in ("id", "h", "fix")} for row in rows.stations])
    (found,) = rows.adjust().between([("S1", "S2")]).to_pylist()
    assert {name for name, value in found.items() if value is not None} == {
        "from",
        "to",
        "height_difference",
        "sd_height_difference",
        "ru_vertical",
    }
