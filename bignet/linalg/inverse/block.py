"""The dense block of the inverse on a few columns, on or off the factor's pattern.

It is YᵀY for Y = L⁻¹E, where E picks the columns. A column of Y is zero except on its path to the root of the
elimination tree, so only those panels are read, and each for only the columns below it.
"""

from typing import Any

import numpy as np

from bignet._jit import Floats, Ints, kernel
from bignet.linalg.dense import PLAIN, TRANSPOSED, multiply, solve_lower
from bignet.linalg.factor import Factor, Supernodes
from bignet.linalg.indexing import starts


def inverse_block(factor: Factor, columns: Ints) -> Floats:
    wanted, back = np.unique(columns, return_inverse=True)
    return _gram(factor, np.arange(len(wanted)), wanted, np.ones(len(wanted)), len(wanted))[np.ix_(back, back)]


def inverse_form(factor: Factor, rows: Any) -> Floats:
    """F (L Lᵀ)⁻¹ Fᵀ for a few sparse rows F. Nothing cancels in it, as it may among the inverse's entries."""
    entries = rows.tocoo()
    return _gram(factor, entries.row, entries.col, entries.data, rows.shape[0])


def _gram(factor: Factor, vector: Ints, column: Ints, value: Floats, count: int) -> Floats:
    panels = factor.supernodes
    width, below = panels.shapes()
    low, high = np.full(len(width), count, np.int64), np.zeros(len(width), np.int64)
    np.minimum.at(low, panels.panel_of[column], vector)
    np.maximum.at(high, panels.panel_of[column], vector + 1)
    _reach(panels, low, high)
    reached = np.flatnonzero(high)
    y_start = starts(width * np.maximum(high - low, 0))  # each panel's rows of Y, for its own range of vectors
    y, s = np.zeros(y_start[-1]), panels.panel_of[column]
    y[y_start[s] + (vector - low[s]) * width[s] + column - panels.first[s]] = value
    block, work = np.zeros(count * count), np.empty((below * (high - low))[reached].max(initial=0))
    _accumulate(factor, reached, low, high, y_start, y, work, block, count)
    return block.reshape(count, count)


@kernel
def _reach(panels: Supernodes, low: Ints, high: Ints) -> None:
    """Widen each panel's range of vectors to those of the panels below it."""
    for s in range(len(low)):
        next_row = panels.row_start[s] + panels.first[s + 1] - panels.first[s]
        if high[s] and next_row < panels.row_start[s + 1]:
            parent = panels.panel_of[panels.rows[next_row]]
            low[parent], high[parent] = min(low[parent], low[s]), max(high[parent], high[s])


@kernel
def _accumulate(
    factor: Factor,
    reached: Ints,
    low: Ints,
    high: Ints,
    y_start: Ints,
    y: Floats,
    work: Floats,
    block: Floats,
    count: int,
) -> None:
    panels = factor.supernodes
    for k in range(len(reached)):
        s = reached[k]
        w, n = panels.first[s + 1] - panels.first[s], high[s] - low[s]
        rows = panels.rows[panels.row_start[s] + w : panels.row_start[s + 1]]
        lower, own, r = factor.values[panels.value_start[s] :], y[y_start[s] :], len(rows)
        solve_lower(w, n, lower, w + r, own, w)
        multiply(TRANSPOSED, PLAIN, n, n, w, 1.0, own, w, own, w, 1.0, block[low[s] * (count + 1) :], count)
        multiply(TRANSPOSED, TRANSPOSED, n, r, w, 1.0, own, w, lower[w:], w + r, 0.0, work, n)
        for i in range(r):
            t = panels.panel_of[rows[i]]
            stride = panels.first[t + 1] - panels.first[t]
            target = y[y_start[t] + (low[s] - low[t]) * stride + rows[i] - panels.first[t] :]
            for j in range(n):
                target[np.uint64(j * stride)] -= work[np.uint64(i * n + j)]
