"""Adjustment in the orthogonal complement of the design."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from bignet._jit import Ints
from bignet.estimation import _inputs as inputs
from bignet.estimation._cofactors import Cofactors
from bignet.estimation._conditions import solve_conditions
from bignet.estimation._errors import UndeterminedError
from bignet.estimation._estimate import Estimate
from bignet.estimation._fit import Settings, fit, relative
from bignet.estimation._parametric import Weights
from bignet.estimation._prior import PriorRows
from bignet.linalg.graphs.cycles import short_cycles
from bignet.linalg.row_elimination import eliminate_rows


def derive_conditions(design: Any) -> Any:
    """A sparse B with B A = 0 and as many independent rows as A has redundancy. A may have a rank defect.

    `conditions(B, B @ l, Q)` then has the residuals of `parametric(A, l, Q)`.
    """
    return _complement(inputs.matrix("design", design))[0]


def _complement(design: Any) -> tuple[Any, Ints]:
    """B, and independent rows of A. A design of differences, as in levelling, is a graph, and B its short loops."""
    (count, ground), entries, last = design.shape, np.diff(design.indptr), design.indptr[1:] - 1
    if not count or not np.isin(entries, (1, 2)).all() or design.sum(1)[entries == 2].any():
        return eliminate_rows(design)[:2]
    ends = np.c_[np.where(entries == 2, design.indices[design.indptr[:-1]], ground), design.indices[last]]
    start, steps = short_cycles(ground, ends)
    scale, closing = design.data[last], steps[start[:-1]] >> 1
    values = (1 - 2 * (steps & 1)) * np.repeat(scale[closing], np.diff(start)) / scale[steps >> 1]
    loops = scipy.sparse.csr_array((values, steps >> 1, start), (len(closing), count))
    return loops.sorted_indices(), np.delete(np.arange(count), closing)


def orthogonal(design: Any, observations: Any, cofactors: Any = None) -> Estimate:
    """`orthogonal(A, l, Q)` finds v as the projection of −l on the complement of A, without normal equations.

    The parameters follow from the adjusted observations. Their cofactors come from a QR of A, once asked for.
    """
    design = inputs.matrix("design", design)
    observed, columns = inputs.vector("observations", observations, design.shape[0]), design.shape[1]
    weights = Weights.of(cofactors, len(observed))
    complement, rows = _complement(design)
    if len(rows) < columns:
        raise UndeterminedError.of(
            "the observations do not determine the parameters in {columns}. Use parametric with free=True",
            np.unique(eliminate_rows(design.T).vanishing.indices),
        )
    no_design = scipy.sparse.csr_array((complement.shape[0], 0))
    settings, no_prior = Settings.of(0, None, False, "qr"), PriorRows.of(None, 0)
    estimate = solve_conditions(complement, no_design, complement @ observed, observed, weights, settings, no_prior)
    adjusted = observed + estimate.residuals
    parameters = splu(design[rows].tocsc()).solve(adjusted[rows]) if columns else np.zeros(0)

    whitened, right = weights.factored.whiten(design), weights.factored.whiten(observed)
    gradient = whitened.T @ weights.factored.whiten(estimate.residuals)
    controls = {
        "orthogonality": relative(gradient, np.sqrt((whitened * whitened).sum(0) * (right @ right))),
        "model": relative(design @ parameters - adjusted, abs(observed).max()),
    }
    direct = cache(lambda: fit(whitened, right, Settings.of(columns, None, False, "qr")))
    return replace(
        estimate,
        parameters=parameters,
        parameter_cofactors=Cofactors(columns, lambda: direct().cofactors._terms),
        controls=estimate.controls | controls,
        _fit=direct,
        _design=design,
    )
