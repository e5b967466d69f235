"""The entries of the inverse on the pattern of the factor, by Takahashi's recurrence on supernodes.

For a panel with diagonal block L₁₁ and L₂₁ below it, and with Z₂₂ known from the panels above:

    Y = L₂₁ L₁₁⁻¹        Z₂₁ = −Z₂₂ Y        Z₁₁ = L₁₁⁻ᵀ L₁₁⁻¹ − Yᵀ Z₂₁
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bignet._jit import Floats, Ints, helper, in_parallel, kernel, over_ranges
from bignet.linalg.block_rows import BlockDiagonal
from bignet.linalg.dense import (
    PLAIN,
    TRANSPOSED,
    invert_lower,
    multiply,
    multiply_by_lower,
    multiply_symmetric,
    single_threaded_blas,
)
from bignet.linalg.factor import Factor, Supernodes
from bignet.linalg.indexing import search
from bignet.linalg.schedule import schedule, trunk_of

_WORTH_THREADS = 2e9
_SMALLEST_TASK = 2e7  # multiplications: about as long as starting threads takes


class SelectedInverse(NamedTuple):
    """The lower triangle of the inverse, wherever the factor has an entry."""

    supernodes: Supernodes
    values: Floats

    def cliques(self, start: Ints, columns: Ints) -> BlockDiagonal:
        """The symmetric block on each sorted list of columns. Each must be a clique of the factored matrix."""
        blocks, columns = BlockDiagonal.allocate(start), columns.astype(np.int32)
        size = np.diff(start).max(initial=0)
        over_ranges(len(start) - 1, lambda a, b: _cliques(self, columns, blocks, np.empty(size, np.int64), a, b))
        return blocks


def selected_inverse(
    factor: Factor,
    top: Ints | None = None,
    correct: Callable[[SelectedInverse], None] | None = None,
    last: Floats | None = None,
) -> SelectedInverse:
    """`correct` may change the inverse on the `top` panels, which include their ancestors, before the rest follow.

    If the inverse on the `last` panel is given, the factor needs no values there.
    """
    panels = factor.supernodes
    inverse = SelectedInverse(panels, np.empty(panels.value_start[-1]))
    width, below = panels.shapes()

    def invert(chosen: Ints) -> None:
        w, r = width[chosen].max(initial=0), below[chosen].max(initial=0)
        scratch = np.empty(w * w), np.empty((width[chosen] * below[chosen]).max(initial=0)), np.empty(r * r)
        _invert_panels(factor.values, inverse, chosen, *scratch, np.empty(r, np.int64))

    work = (width + 20.0) * (width + below + 10.0) ** 2  # the constants stand for gathering and call overhead
    waves = schedule(panels.parents(), work, _SMALLEST_TASK, 16)
    branches, trunk = waves[0], trunk_of(waves)
    if last is not None:
        inverse.values[panels.value_start[-2] :] = last.ravel()
        trunk, *branches = (chosen[chosen < len(width) - 1] for chosen in (trunk, *branches))
    if top is not None and correct:
        with single_threaded_blas.lifted((width * (width + below) ** 2.0)[top].sum() > _WORTH_THREADS):
            invert(top)
            correct(inverse)
        trunk, *branches = (chosen[~np.isin(chosen, top)] for chosen in (trunk, *branches))
    with single_threaded_blas.lifted((width * (width + below) ** 2.0)[trunk].sum() > _WORTH_THREADS):
        invert(trunk)
    with single_threaded_blas():
        in_parallel(invert, branches)
    return inverse


@helper
def gather(inverse: SelectedInverse, columns: Ints, block: Floats, place: Ints) -> None:
    """Copy the lower triangle of the inverse on these sorted columns into `block`."""
    panels, n, j = inverse.supernodes, len(columns), 0
    while j < n:
        s = panels.panel_of[columns[j]]
        rows = panels.rows[panels.row_start[s] : panels.row_start[s + 1]]
        at = columns[j] - panels.first[s]
        for i in range(j, n):
            if at >= len(rows) or rows[at] != columns[i]:
                at = search(rows, at, len(rows), columns[i])
                if at >= len(rows) or rows[at] != columns[i]:
                    raise IndexError("an entry outside the selected inverse was asked for")
            place[i] = at
            at += 1
        while j < n and columns[j] < panels.first[s + 1]:
            source = inverse.values[panels.value_start[s] + place[j] * len(rows) :]
            target, places = block[j * n + j :], place[j:n]
            for i in range(len(places)):
                target[i] = source[np.uint64(places[i])]
            j += 1


@helper
def gather_symmetric(inverse: SelectedInverse, columns: Ints, block: Floats, place: Ints) -> None:
    """As `gather`, for both triangles."""
    gather(inverse, columns, block, place)
    n = len(columns)
    for j in range(n):
        for i in range(j):
            block[i + j * n] = block[j + i * n]


@kernel
def _invert_panels(
    factor: Floats, inverse: SelectedInverse, chosen: Ints, l11_inverse: Floats, y: Floats, z22: Floats, place: Ints
) -> None:
    panels = inverse.supernodes
    for k in range(len(chosen) - 1, -1, -1):
        s = chosen[k]
        height, w = panels.row_start[s + 1] - panels.row_start[s], panels.first[s + 1] - panels.first[s]
        r = height - w
        lower, z = factor[panels.value_start[s] :], inverse.values[panels.value_start[s] :]
        invert_lower(w, lower, height, l11_inverse)
        multiply(TRANSPOSED, PLAIN, w, w, w, 1.0, l11_inverse, w, l11_inverse, w, 0.0, z, height)
        if r == 0:
            continue
        for j in range(w):
            source, target = lower[j * height + w :], y[j * r :]
            for i in range(r):
                target[i] = source[i]
        multiply_by_lower(r, w, y, l11_inverse)
        gather(inverse, panels.rows[panels.row_start[s] + w : panels.row_start[s + 1]], z22, place)
        multiply_symmetric(r, w, -1.0, z22, y, z[w:], height)
        multiply(TRANSPOSED, PLAIN, w, w, r, -1.0, y, r, z[w:], height, 1.0, z, height)


@kernel
def _cliques(inverse: SelectedInverse, columns: Ints, out: BlockDiagonal, place: Ints, start: int, stop: int) -> None:
    for b in range(start, stop):
        own = columns[out.row_start[b] : out.row_start[b + 1]]
        gather_symmetric(inverse, own, out.values[out.value_start[b] :], place)
