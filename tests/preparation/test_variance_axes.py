"""Horizontal and vertical variance components, against the dense restricted likelihood."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import bignet
from tests.support import oracle
from tests.support.networks import Rows, Survey


def noisy_network():
    """Baselines, some of them in a cluster, whose sigmas are too small: by 2 horizontally and 4 vertically."""
    survey = Survey(7, 7, deflected=False).observe_all("gnss", "slope_distance")
    exact = survey.rows(covariances=survey.correlate(survey.observations[:5]), noise=False, offset=0)
    errors = np.linalg.cholesky(covariance(exact, [2, 4, 1])) @ survey.rng.normal(size=21 * 4)
    at = oracle.row_slices(exact.observations)[0]
    for row in exact.observations:
        names = oracle.VECTORS.get(row["type"], ["value"])
        row |= {name: row[name] + error for name, error in zip(names, errors[at[row["id"]]], strict=True)}
    return exact


def covariance(rows, factors):
    marks, (horizontal, vertical, distance) = {row["id"]: oracle.Mark(row) for row in rows.stations}, factors
    up = {name: oracle.axes(mark.lat, mark.lon)[2] for name, mark in marks.items()}
    middles = [up[row["from"]] + up[row["to"]] for row in rows.observations[:21]]
    stretch = scipy.linalg.block_diag(
        *(horizontal * np.eye(3) + (vertical - horizontal) * np.outer(u, u) / (u @ u) for u in middles),
        distance * np.eye(21),
    )
    return stretch @ oracle.covariance_matrix(rows.observations, rows.covariances) @ stretch


def test_the_factors_maximise_the_restricted_likelihood(tmp_path):
    rows = noisy_network()
    marks = {row["id"]: oracle.Mark(row) for row in rows.stations}
    design, misclosure = oracle.linearise(rows.observations, marks, oracle.free_components(*rows[:2]))

    def deviance(logarithms):
        own = covariance(rows, np.exp(logarithms))
        weight = np.linalg.inv(own)
        normal = design.T @ weight @ design
        residual = misclosure - design @ np.linalg.solve(normal, design.T @ weight @ misclosure)
        return np.linalg.slogdet(own)[1] + np.linalg.slogdet(normal)[1] + residual @ weight @ residual

    best = scipy.optimize.minimize(deviance, np.log([2, 4, 1]), method="BFGS", options={"gtol": 1e-3, "eps": 1e-6})
    found = rows.adjust(variance_components=True, horizontal_vertical=True)
    components = found.summary["variance_components"]
    assert [(each["group"], each.get("axes")) for each in components] == [
        ("gnss", "horizontal"),
        ("gnss", "vertical"),
        ("slope_distance", None),
    ]
    assert [each["factor"] for each in components] == pytest.approx(np.exp(best.x), rel=2e-3)
    assert sum(each["redundancy"] for each in components) == pytest.approx(found.summary["dof"])
    for each in components:  # a variance from r degrees of freedom is known to √(2 / r) of itself
        assert each["sigma"] == pytest.approx(each["factor"] / np.sqrt(2 * each["redundancy"]), rel=0.25)

    found.save(tmp_path / "result")
    repeat = rows.observations[8] | {"id": "repeat", "dx": rows.observations[8]["dx"] + 0.001}
    later = bignet.load(tmp_path / "result").update(Rows([], [repeat], []).write(tmp_path / "campaign"))
    sigma = later.observations["sigma"].to_numpy()
    expected = np.sqrt(covariance(rows, [each["factor"] for each in components]).diagonal())
    assert sigma == pytest.approx(np.r_[expected, expected[24:27]], rel=1e-6)
