"""The figures of every observation, from its whitened rows and the selected inverse."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bignet._jit import SMALLEST_RANGE, Floats, Ints
from bignet.equations.piecemeal import Piecemeal
from bignet.equations.rows import WhitenedRows
from bignet.linalg.indexing import starts
from bignet.linalg.inverse.selected import Reader, SelectedInverse, Sweep
from bignet.models.geometry import Geometry
from bignet.network.tables import Observations
from bignet.quality.residuals import row_statistics
from bignet.quality.row_figures import Owners, RowStatistics, SolvedRows
from bignet.quality.vector_tests import vector_tests


def observation_figures(
    equations: WhitenedRows,
    geometry: Geometry,
    residual: Floats,
    inverse: SelectedInverse | Sweep,
    cofactors: Callable[[Any], Floats],
    others: Sequence[Reader] = (),
) -> RowStatistics:
    """The inverse serves the `others` in the same pass."""
    observations = equations.tables.observations
    figures = RowStatistics.allocate(int(observations.first_scalar[-1]), False)
    row_statistics(_judged(equations, residual, equations.columns.owners()), inverse, figures, cofactors, others)
    return _finished(figures, observations, geometry)


def figures_by_pieces(
    pieces: Piecemeal,
    geometry: Geometry,
    step: Floats,
    inverse: Sweep,
    cofactors: Callable[[Any], Floats],
    others: Sequence[Reader] = (),
) -> RowStatistics:
    """The same after a `step`, with rows that are made only when the sweep has reached their columns."""
    observations, column_owners = pieces.observations, pieces.columns.owners()
    figures = RowStatistics.allocate(int(observations.first_scalar[-1]), False)

    def read(reached: SelectedInverse, clusters: Ints) -> None:
        for some in np.array_split(clusters, -(-len(clusters) // SMALLEST_RANGE)):  # which start no further threads
            rows = pieces.rows(some)
            row_statistics(_judged(rows, rows.row_residuals(step), column_owners), reached, figures, cofactors)

    has_columns = pieces.first_columns < pieces.columns.count
    inverse.serve(Reader(starts(has_columns), pieces.first_columns[has_columns], read), *others)
    return _finished(figures, observations, geometry)


def _judged(rows: WhitenedRows, residual: Floats, column_owners: Ints) -> SolvedRows:
    observations = rows.tables.observations
    place, owner = rows.rows.places(observations)
    owners = Owners(column_owners, owner, np.require(observations.ends, np.int32, ["C", "W"]))
    return SolvedRows(rows.design, rows.whitening, residual, place, owners)


def _finished(figures: RowStatistics, observations: Observations, geometry: Geometry) -> RowStatistics:
    gaps = observations.scalar_rows(np.flatnonzero(~observations.enabled))
    for column in figures:
        column[gaps] = np.nan
    vector_tests(observations, geometry.axes, figures)
    return figures
