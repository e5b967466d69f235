"""fᵀN⁻¹g for sparse f and g: read from the selected inverse, or by solving along their paths in the factor."""

from typing import Any

import numpy as np

from bignet._jit import Floats, Ints, kernel, over_ranges
from bignet.linalg.dense import PLAIN, multiply, solve_lower
from bignet.linalg.factor import Factor, Supernodes
from bignet.linalg.indexing import search, spans
from bignet.linalg.inverse.selected import SelectedInverse
from bignet.linalg.triangular import pivots

_MOST_TERMS = 40_000  # of one form; beyond this a solve is quicker than looking each up


def _arrays(matrix: Any) -> tuple[Ints, Ints, Floats]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data


def looked_up(inverse: SelectedInverse, left: Any, right: Any) -> tuple[Floats, Floats]:
    """The form of each pair of CSR rows, NaN if it needs an entry that is not selected, and a bound on its terms."""
    forms, f, g = np.empty(left.shape[0]), _arrays(left), _arrays(right)
    over_ranges(len(forms), lambda start, stop: _look_up(inverse, *f, *g, forms, start, stop))
    deviation = np.sqrt(abs(pivots(Factor(*inverse))))
    return forms, (abs(left) @ deviation) * (abs(right) @ deviation)


def along_paths(factor: Factor, rows: Any) -> Floats:
    """L⁻¹f for each sparse row f, without the entries that are zero for all of them."""
    panels, rows = factor.supernodes, rows.tocoo()
    marked = np.zeros(len(panels.first) - 1, np.bool_)
    marked[panels.panel_of[rows.col]] = True
    _mark_ancestors(panels, marked)
    reached = np.flatnonzero(marked)
    width = panels.first[reached + 1] - panels.first[reached]
    place = np.empty(len(panels.panel_of), np.int32)
    place[spans(panels.first[reached], width)] = np.arange(width.sum())
    solved = np.zeros((rows.shape[0], width.sum()))
    solved[rows.row, place[rows.col]] = rows.data
    below = panels.row_start[reached + 1] - panels.row_start[reached] - width
    _solve(
        factor,
        reached,
        place,
        solved.ravel(),
        len(solved),
        solved.shape[1],
        np.empty(below.max(initial=0) * len(solved)),
    )
    return solved


@kernel
def _look_up(
    inverse: SelectedInverse, f_start: Ints, f_columns: Ints, f: Floats, g_start: Ints, g_columns: Ints, g: Floats,
    forms: Floats, start: int, stop: int,
) -> None:  # fmt: skip
    panels = inverse.supernodes
    for i in range(start, stop):
        total, found = 0.0, (f_start[i + 1] - f_start[i]) * (g_start[i + 1] - g_start[i]) <= _MOST_TERMS
        for a in range(f_start[i], f_start[i + 1]):
            for b in range(g_start[i], g_start[i + 1] if found else 0):
                column, row = min(f_columns[a], g_columns[b]), max(f_columns[a], g_columns[b])
                s = panels.panel_of[column]
                begin, end = panels.row_start[s], panels.row_start[s + 1]
                at = (
                    begin + row - panels.first[s] if row < panels.first[s + 1] else search(panels.rows, begin, end, row)
                )
                if at == end or panels.rows[at] != row:
                    found = False
                    break
                at += panels.value_start[s] + (column - panels.first[s]) * (end - begin) - begin
                total += f[a] * g[b] * inverse.values[at]
        forms[i] = total if found else np.nan


@kernel
def _mark_ancestors(panels: Supernodes, marked: Any) -> None:
    for s in range(len(marked)):
        if marked[s]:
            for k in range(panels.row_start[s] + panels.first[s + 1] - panels.first[s], panels.row_start[s + 1]):
                marked[panels.panel_of[panels.rows[k]]] = True


@kernel
def _solve(factor: Factor, reached: Ints, place: Ints, y: Floats, count: int, ldy: int, work: Floats) -> None:
    panels = factor.supernodes
    for k in range(len(reached)):
        s = reached[k]
        w = panels.first[s + 1] - panels.first[s]
        rows = panels.rows[panels.row_start[s] + w : panels.row_start[s + 1]]
        lower, own, r = factor.values[panels.value_start[s] :], y[place[panels.first[s]] :], len(rows)
        solve_lower(w, count, lower, w + r, own, ldy)
        multiply(PLAIN, PLAIN, r, count, w, 1.0, lower[w:], w + r, own, ldy, 0.0, work, r)
        for j in range(count):
            for i in range(r):
                y[j * ldy + place[rows[i]]] -= work[i + j * r]
