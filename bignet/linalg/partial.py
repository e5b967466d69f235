"""Eliminating the leading unknowns of a symmetric matrix, and keeping that part of its factor.

N = [N₁₁ N₁₂]   L₁₁ L₁₁ᵀ = N₁₁   L₂₁ = N₂₁ L₁₁⁻ᵀ   complement = N₂₂ − L₂₁ L₂₁ᵀ
    [N₂₁ N₂₂]
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bignet._jit import Floats, Ints
from bignet.linalg.backend import Backend
from bignet.linalg.factor import Factor, Supernodes
from bignet.linalg.indexing import starts
from bignet.linalg.inverse.selected import SelectedInverse, selected_inverse
from bignet.linalg.normal import LowerPattern


class Partial(NamedTuple):
    """L₁₁ and L₂₁, in panels as in `Supernodes`."""

    first: Ints
    row_start: Ints
    rows: Ints
    value_start: Ints
    values: Floats

    @property
    def inner(self) -> int:
        return int(self.first[-1])

    def solve(self, right: Floats, forward: bool) -> Floats:
        """As if L₂₂ were the identity: forward reduces each row, and backward substitutes its known end."""
        panels = Supernodes.of(*self[:4])
        panel_of = np.pad(panels.panel_of, (0, right.shape[1] - self.inner), constant_values=-1)
        return Factor(panels._replace(panel_of=panel_of), self.values).solve(right, forward, not forward)

    def _with_tail(self, count: int) -> Supernodes:
        if not count:
            return Supernodes.of(*self[:4])
        first, row_start, value_start = (
            np.r_[start, start[-1] + size]
            for start, size in ((self.first, count), (self.row_start, count), (self.value_start, count**2))
        )
        return Supernodes.of(first, row_start, np.r_[self.rows, np.arange(*first[-2:], dtype=np.int32)], value_start)

    def completed(self, tail: Floats) -> Factor:
        """With this dense L₂₂."""
        return Factor(self._with_tail(len(tail)), np.r_[self.values, tail.T.ravel()])

    def selected_inverse(self, known: Floats) -> SelectedInverse:
        """From the inverse on the trailing unknowns."""
        return selected_inverse(Factor(self._with_tail(len(known)), self.values), last=known if len(known) else None)


def joined(parts: Sequence[Partial], columns: Sequence[Ints]) -> Factor:
    """One factor from parts in elimination order. `columns` gives the place in it of each part's unknowns."""
    first, row_start, value_start = (
        starts(np.concatenate([np.diff(getattr(part, name)) for part in parts]))
        for name in ("first", "row_start", "value_start")
    )
    rows = np.concatenate([place[part.rows] for part, place in zip(parts, columns, strict=True)])
    return Factor(Supernodes.of(first, row_start, rows, value_start), np.concatenate([part.values for part in parts]))


def eliminate(pattern: LowerPattern, values: Floats, inner: int, backend: Backend) -> tuple[Partial, Floats] | None:
    """The first `inner` columns of the factor, and the complement. None if N₁₁ is not positive definite."""
    if not pattern.order:
        return eliminate_dense(np.zeros((0, 0)), 0)
    # The complement is usually singular. A shift lets the library factor it too, and is then taken off again.
    at = pattern.start[inner:-1]
    shift = np.where(values[at] > 0, values[at], 1.0)
    values[at] += shift
    factor = backend.analyse(pattern)(values)
    if factor is None:
        return None
    tail = trailing_block(factor, len(at))
    complement = tail @ tail.T
    complement[np.diag_indices(len(at))] -= shift
    panels, count = factor.supernodes, int(np.searchsorted(factor.supernodes.first, inner))
    first, row_start = np.r_[panels.first[:count], inner], panels.row_start[: count + 1]
    value_start = starts(np.diff(first) * np.diff(row_start))  # a panel that goes on past `inner` is cut short
    part = Partial(first, row_start, panels.rows[: row_start[-1]], value_start, factor.values[: value_start[-1]])
    return part, complement


def eliminate_dense(matrix: Floats, inner: int) -> tuple[Partial, Floats] | None:
    """As `eliminate`, for a full symmetric matrix."""
    size = len(matrix)
    if not inner:
        zero = np.zeros(1, np.int64)
        return Partial(zero, zero, np.zeros(0, np.int32), zero, np.zeros(0)), matrix
    lower, failed = scipy.linalg.lapack.dpotrf(matrix[:inner, :inner], lower=True)
    if failed:
        return None
    below = scipy.linalg.solve_triangular(lower, matrix[:inner, inner:], lower=True, check_finite=False)
    complement = below.T @ below
    np.subtract(matrix[inner:, inner:], complement, out=complement)
    edges, values = np.array([0, 1]), np.concatenate([lower.T, below], axis=1).ravel()
    return Partial(
        edges * inner, edges * size, np.arange(size, dtype=np.int32), edges * len(values), values
    ), complement


def trailing_block(factor: Factor, count: int) -> Floats:
    """The factor on its last rows and columns, dense."""
    panels, block = factor.supernodes, np.zeros((count, count))
    offset = len(panels.panel_of) - count
    for s in np.unique(panels.panel_of[offset:]):
        rows, columns = panels.rows[panels.row_start[s] : panels.row_start[s + 1]], np.arange(*panels.first[s : s + 2])
        panel = factor.values[panels.value_start[s] :][: len(rows) * len(columns)].reshape(len(columns), -1)
        skipped = max(offset - columns[0], 0)
        block[columns[skipped] - offset : columns[-1] + 1 - offset, rows[skipped:] - offset] = panel[skipped:, skipped:]
    return np.triu(block).T
