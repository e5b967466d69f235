"""The selected inverse after a change on a few columns T, from the old factor.

The change alters the factor only on T's ancestors. There the new inverse is Q − Q[:, T] K Q[T, :], for a small K. Below
them Takahashi's recurrence goes on with the old panels.
"""

import numpy as np
import scipy.linalg

from bignet._jit import Floats, Ints, in_parallel
from bignet.linalg.factor import Factor
from bignet.linalg.indexing import spans
from bignet.linalg.inverse.selected import Change, OnPanels, SelectedInverse, Sweep


def changed_inverse(factor: Factor, columns: Ints, change: Floats, finish: OnPanels | None) -> Sweep:
    """`change` is K. `finish` is that of `Sweep`."""
    panels, parents = factor.supernodes, factor.supernodes.parents()
    reached, level = np.zeros(len(parents), np.bool_), panels.panel_of[columns]
    while len(level := np.unique(level[level >= 0])):
        reached[level], level = True, parents[level[~reached[level]]]
    top, width = np.flatnonzero(reached).astype(np.int32), panels.shapes()[0]
    place = np.empty(len(panels.panel_of), np.int32)
    place[spans(panels.first[top], width[top])] = np.arange(width[top].sum())

    def panel(matrix: Factor | SelectedInverse, s: int) -> tuple[Ints, int, Floats]:
        rows, w = place[panels.rows[panels.row_start[s] : panels.row_start[s + 1]]], int(width[s])
        return rows, w, matrix.values[matrix.supernodes.value_start[s] :][: len(rows) * w].reshape(w, -1).T

    cross = np.zeros((width[top].sum(), len(columns)))  # Q[:, T], on the ancestors
    cross[place[columns], np.arange(len(columns))] = 1.0
    for s in top.tolist():
        rows, w, lower = panel(factor, s)
        cross[rows[:w]] = scipy.linalg.solve_triangular(lower[:w], cross[rows[:w]], lower=True, check_finite=False)
        cross[rows[w:]] -= lower[w:] @ cross[rows[:w]]
    for s in top[::-1].tolist():
        rows, w, lower = panel(factor, s)
        own = cross[rows[:w]] - lower[w:].T @ cross[rows[w:]]
        cross[rows[:w]] = scipy.linalg.solve_triangular(lower[:w], own, "T", lower=True, check_finite=False)

    def change_top(inverse: SelectedInverse, chosen: Ints) -> None:
        def correct(s: int) -> None:
            rows, w, block = panel(inverse, s)
            block -= cross[rows] @ (change @ cross[rows[:w]].T)

        in_parallel(correct, chosen.tolist())

    return Sweep(factor, finish, Change(reached, change_top))
