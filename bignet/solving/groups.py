"""Sums over groups of observations, for variance components. Those of a network's blocks add up to the whole's."""

from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from bignet._jit import Floats, Ints
from bignet.decisions.weighing import variance_labels
from bignet.equations.problem import Problem
from bignet.equations.whitened import Equations
from bignet.network.tables import lookup
from bignet.quality.row_figures import RowStatistics


def _group_of_each_scalar(problem: Problem, groups: list[str]) -> Ints:
    """In input order. A blunder, whose sigma stands for its size, and a row of another group get `len(groups)`."""
    observations = problem.tables.observations
    group = lookup(variance_labels(observations), pa.array(groups, pa.string()))
    group[group < 0] = group[list(problem.flagged)] = len(groups)
    return np.repeat(group, observations.size)


def shares(problem: Problem, rows: RowStatistics, groups: list[str]) -> tuple[Floats, Floats]:
    """Of vtpv and of the redundancy."""
    group = _group_of_each_scalar(problem, groups)

    def total(values: Floats) -> Floats:
        return np.bincount(group, np.nan_to_num(values), len(groups) + 1)[:-1].astype(float)

    return total(rows.residual * rows.weighted), total(rows.redundancy)


def squares_and_pulls(equations: Equations, residual: Floats, groups: list[str]) -> tuple[Floats, Any]:
    """With vᵢ the whitened residuals of group i: vᵢᵀvᵢ, and vᵢᵀA as sparse rows."""
    group = _group_of_each_scalar(equations.problem, groups)[equations.result_rows()]
    entries = residual, (group, np.arange(len(residual)))
    by_group = scipy.sparse.csr_array(entries, shape=(len(groups) + 1, len(residual)))[:-1]
    return by_group @ residual, by_group @ equations.design.matrix()
