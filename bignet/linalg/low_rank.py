"""Exact linear constraints on normal equations that are singular, or nearly so, without a dense border.

A few anchors E with weights W make N′ = N + E W Eᵀ regular. For the constraints Bᵀx = c, let C = [E B], U = N′⁻¹C and
M = (CᵀU − diag(W⁻¹, 0))⁻¹. The second term takes the anchors out again, so that

    x = N′⁻¹b − U M (CᵀN′⁻¹b − [0 c])          Q = N′⁻¹ − U M Uᵀ

Where N is singular this is the S-transformation of a minimal datum. Separate parts of the matrix have separate
constraints, and share the columns of C, so thousands of parts cost no more than one.
"""

from typing import NamedTuple, Protocol

import numpy as np

from bignet._jit import Floats, Ints, kernel
from bignet.linalg.dense import PLAIN, TRANSPOSED, multiply
from bignet.linalg.inverse.selected import SelectedInverse


class Solvable(Protocol):
    def solve(self, right: Floats, /) -> Floats:
        """N′⁻¹ applied to each row."""


class Correction(NamedTuple):
    """Q[i, j] is that of N′⁻¹ less left[i] · right[j], where i and j are in the same part."""

    left: Floats
    right: Floats
    part: Ints

    def block(self, columns: Ints) -> Floats:
        part = self.part[columns]
        return (self.left[columns] @ self.right[columns].T) * (part[:, None] == part)

    def times(self, vector: Floats) -> Floats:
        sums = sum_by_part(self.part, self.part.max() + 1, self.right.T * vector)
        return np.einsum("nk,nk->n", self.left, sums[self.part])

    def apply(self, inverse: SelectedInverse, chosen: Ints) -> None:
        """In place, on these panels. Entries between different parts, which no clique has, lose their meaning."""
        row_start = inverse.supernodes.row_start
        tallest = (row_start[chosen + 1] - row_start[chosen]).max(initial=0)
        _subtract(inverse, self, np.empty(tallest * self.left.shape[1]), chosen)


def sum_by_part(part: Ints, parts: int, values: Floats) -> Floats:
    """The sums of each row of `values` over the entries of each part, as parts × rows."""
    if parts == 1:
        return values.sum(1)[None]
    return np.column_stack([np.bincount(part, row, parts) for row in values])


class Constrained:
    """`anchors` is parts × d, with -1 where a part has fewer than d constraints. `constraints` is Bᵀ, d × n."""

    def __init__(self, factor: Solvable, part: Ints, anchors: Ints, weights: Floats, constraints: Floats) -> None:
        (parts, d), used = anchors.shape, anchors >= 0
        picks = np.zeros_like(constraints)
        picks[np.nonzero(used)[1], anchors[used]] = 1.0
        self._part, self._c = part, np.r_[picks, constraints]
        self._u = factor.solve(self._c)
        if parts == 1:
            small = (self._c @ self._u.T)[None]
        else:
            small = np.stack([sum_by_part(part, parts, self._c * u) for u in self._u], axis=2)
        k = np.arange(d)
        small[:, k, k] -= 1 / np.where(used, weights, 1.0)
        small[:, d + k, d + k] += ~used
        self._m = np.linalg.inv(small)

    def _multipliers(self, anchored: Floats, target: Floats) -> Floats:
        excess = sum_by_part(self._part, len(target), self._c * anchored) - np.c_[0 * target, target]
        return np.einsum("pij,pj->pi", self._m, excess)

    def solution(self, anchored: Floats, target: Floats) -> Floats:
        """x, from N′⁻¹b and c for each part."""
        return anchored - np.einsum("kn,nk->n", self._u, self._multipliers(anchored, target)[self._part])

    def rise(self, anchored: Floats, target: Floats) -> float:
        """dᵀN′d, for the difference d between N′⁻¹b and x."""
        multipliers = self._multipliers(anchored, target)[self._part]
        return float(np.einsum("kn,nk->n", self._u, multipliers) @ np.einsum("kn,nk->n", self._c, multipliers))

    def correction(self) -> Correction:
        right = np.ascontiguousarray(self._u.T)
        if len(self._m) == 1:
            return Correction(right @ self._m[0].T, right, self._part)
        left = [np.einsum("nk,nk->n", right, self._m[:, k][self._part]) for k in range(len(self._u))]
        return Correction(np.column_stack(left), right, self._part)


@kernel
def _subtract(inverse: SelectedInverse, correction: Correction, work: Floats, chosen: Ints) -> None:
    panels, k = inverse.supernodes, correction.left.shape[1]
    for at in range(len(chosen)):
        s = chosen[at]
        rows = panels.rows[panels.row_start[s] : panels.row_start[s + 1]]
        for i in range(len(rows)):
            for p in range(k):
                work[i * k + p] = correction.left[rows[i], p]
        m, n = len(rows), panels.first[s + 1] - panels.first[s]
        right, z = correction.right[panels.first[s]], inverse.values[panels.value_start[s] :]
        multiply(TRANSPOSED, PLAIN, m, n, k, -1.0, work, k, right, k, 1.0, z, m)  # the rows of `right` are adjacent
