"""The result of a quick update: all coordinates, and the other figures only where the change touches."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from bignet._jit import Ints
from bignet._mapped import sparse_zeros
from bignet.equations.excerpt import Excerpt
from bignet.linalg.factor import Supernodes
from bignet.linalg.inverse.selected import SelectedInverse
from bignet.quality.precision import station_covariances
from bignet.results.observation_table import count_outliers, observation_table
from bignet.results.result import Result
from bignet.results.revision import Revision
from bignet.results.station_table import coordinate_columns, precision_columns, station_table
from bignet.results.summary import Summary
from bignet.results.tabulating import with_parameters
from bignet.results.user_terms import UserTerms
from bignet.solving.judging import observation_figures
from bignet.solving.local_fit import Figures
from bignet.updates.stored_factor import Amending


def dense_figures(amending: Amending, excerpt: Excerpt) -> Figures:
    """Those of an excerpt whose columns are all among the amendment's."""
    equations, at, count = excerpt.equations, amending.state.linearised_at, len(excerpt.columns)
    geometry, dense = excerpt.geometry(at.xyz), amending.covariance(excerpt.columns)
    equations.linearise(geometry, at.extra[excerpt.extras])
    panel = Supernodes.of(np.array([0, count]), np.array([0, count]), np.arange(count), np.array([0, count * count]))
    inverse, residual = (
        SelectedInverse(panel, dense.ravel()),
        equations.residuals(amending.whole_step[excerpt.columns])[0],
    )
    rows = observation_figures(equations, geometry, residual, inverse, lambda f: f @ (f @ dense).T)
    parameter_sigmas = np.sqrt(dense.diagonal()[equations.columns.extra[equations.unknowns.parameter_extras]])
    return Figures(rows, station_covariances(inverse, equations.columns.station), geometry.axes, parameter_sigmas)


def quick_result(amending: Amending, summary: Summary) -> Result:
    state, excerpt, summary = amending.state, amending.excerpt, replace(summary, complete=False)
    tables, equations, unknowns, own = state.tables, excerpt.equations, state.unknowns, excerpt.equations.tables
    figures, covariance, axes, parameter_sigmas, *_ = dense_figures(amending, excerpt)
    summary = with_parameters(summary, state, parameter_sigmas)
    flagged = {
        k: state.problem.flagged[row] for k, row in enumerate(excerpt.rows.tolist()) if row in state.problem.flagged
    }
    touched = observation_table(own, state.problem.stated.observations.take(excerpt.rows), figures, summary, flagged)

    covariance[covariance != 0] *= summary.precision_scale**2
    unknown = ~equations.unknowns.observed & ~own.stations.held
    found, terms = precision_columns(tables.space, covariance, axes, unknown), UserTerms.of(state.problem)

    # The whole tables are put together only when they are asked for or saved.
    def stations() -> pa.Table:
        precision = {name: _scattered(column, excerpt.stations, len(tables.stations)) for name, column in found.items()}
        coordinates = coordinate_columns(tables.space, tables.stations, unknowns.observed, state.estimate.xyz)
        return station_table(tables.stations, unknowns.observed, coordinates, precision, terms)

    size, reasons = tables.observations.size, state.problem.flagged
    untouched = partial(observation_table, tables, state.problem.stated.observations, None, summary, reasons)
    revision = Revision(touched, tables.observations.scalar_rows(excerpt.rows))
    flagged_elsewhere = np.setdiff1d(np.fromiter(reasons, int), excerpt.rows)
    outliers = count_outliers(touched) + int(size[flagged_elsewhere].sum())
    summary = replace(summary, outliers=outliers)
    result = Result(summary, stations, lambda: revision.applied_to(untouched()), state, notable=touched)
    result.revised = revision
    return result


def _scattered(values: Any, rows: Ints, count: int) -> pa.Array:
    """An array that is null except at these rows."""
    values = values.to_numpy(zero_copy_only=False)
    numbers, valid = sparse_zeros(count, np.float64), np.zeros(-(-count // 8), np.uint8)
    numbers[rows] = values
    known = rows[~np.isnan(values)]
    np.bitwise_or.at(valid, known // 8, (1 << known % 8).astype(np.uint8))
    return pa.Array.from_buffers(pa.float64(), count, [pa.py_buffer(valid), pa.py_buffer(numbers)])
