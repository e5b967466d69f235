"""A solution's equations give the same answer by every method."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bignet import estimation
from tests.support import oracle
from tests.support.history import History
from tests.support.networks import columns, mixed_network


def assert_equals_adjustment(estimate, solution):
    used = solution.observations.filter(solution.observations["enabled"])
    sigma = columns(used, "sigma")
    assert_allclose(estimate.residuals / sigma, columns(used, "residual") / sigma, atol=1e-4)
    assert_allclose(estimate.redundancy_numbers, columns(used, "redundancy"), atol=1e-5)
    assert (estimate.redundancy, estimate.vtpv) == (
        solution.summary["dof"],
        pytest.approx(solution.summary["vtpv"], 1e-5),
    )


def test_the_networks_of_the_manual_are_adjusted_by_conditions():
    page = (Path(__file__).parents[2] / "docs" / "estimation.md").read_text().partition("## A network's equations")[2]
    names = {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL)[:2]:
        exec(code, names)
    assert_equals_adjustment(names["by_loops"], names["levelling"])
    assert_equals_adjustment(names["by_figures"], names["triangulation"])
    assert names["triangulation"].summary["global_test"]["passed"]

    loops = estimation.derive_conditions(names["levelling"].equations().design)
    assert set(loops.data) == {-1, 1}
    observed = columns(names["lines"], "value")  # the loops' own misclosures, which know nothing of the solution
    by_hand = estimation.conditions(loops, loops @ observed, columns(names["lines"], "sigma") ** 2)
    assert_equals_adjustment(by_hand, names["levelling"])


def test_rows_and_columns_are_labelled_and_every_method_agrees():
    rows = mixed_network(2)
    rows.observations[0]["enabled"] = False
    solution = rows.adjust(estimate={"slope_distance": "zero"})
    equations, used = solution.equations(), solution.observations.filter(solution.observations["enabled"])
    design, misclosures, cofactors = equations.design, equations.misclosures, equations.cofactors
    assert equations.rows.select(["id", "component", "type"]) == used.select(["id", "component", "type"])
    kept = [row for row in rows.observations if row.get("enabled", True)]
    pairs = [pair for pair in rows.covariances if rows.observations[0]["id"] not in (pair["first"], pair["second"])]
    assert_allclose(cofactors.toarray(), oracle.covariance_matrix(kept, pairs), rtol=1e-9, atol=1e-15)

    conditions = estimation.derive_conditions(design)
    assert_equals_adjustment(estimation.conditions(conditions, conditions @ misclosures, cofactors), solution)
    assert_equals_adjustment(estimation.orthogonal(design, misclosures, cofactors), solution)
    sigmas = np.sqrt(estimation.parametric(design, misclosures, cofactors).parameter_cofactors.diagonal())
    stations = {row["id"]: row for row in solution.stations.to_pylist()}
    for column, sigma in zip(equations.columns.to_pylist(), sigmas, strict=True):
        if column["kind"] in ("e", "n", "u"):
            assert sigma == pytest.approx(stations[column["station"]][f"sd_{column['kind']}"], rel=1e-4)
    assert (column["kind"], sigma) == ("zero_error", pytest.approx(solution.summary["parameters"][0]["sigma"], 1e-4))


def test_a_prior_is_given_as_normal_equations(tmp_path):
    history = History(1)
    history.rows.adjust().export(tmp_path / "prior.parquet")
    solution = history.campaign(1, 4).adjust(priors=tmp_path / "prior.parquet")
    equations = solution.equations()
    weighted = np.linalg.solve(equations.cofactors.toarray(), equations.design.toarray()).T
    inverse = np.linalg.inv(weighted @ equations.design + equations.prior_information)
    assert abs(inverse @ (weighted @ equations.misclosures + equations.prior_right))[:18].max() < 1e-6
    names = equations.columns["station"].to_pylist()[:18:3]
    assert_allclose(inverse[:18, :18], solution.covariance(names, local=True), rtol=1e-4, atol=1e-10)
