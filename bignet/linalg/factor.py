"""The supernodal triangular factor, and solving with it."""

import weakref
from typing import NamedTuple

import numpy as np

from bignet._intrinsics import prefetch
from bignet._jit import Floats, Ints, helper, in_parallel, kernel, over_ranges, summing_kernel
from bignet.linalg.indexing import group_by, owners, spans
from bignet.linalg.schedule import Waves, schedule, trunk_of

u = np.uint64  # an unsigned index needs no test for being negative

_SMALLEST_TASK = 1e6  # entries
_TASKS = 16
_MAPPED_AT_ONCE = 1 << 13  # entries that the system maps on one fault
_AHEAD = 1024  # entries


class Supernodes(NamedTuple):
    """The pattern of a Cholesky factor, as panels of adjacent columns that share their rows.

    Panel `s` has the columns from `first[s]`. Its sorted rows begin with those columns. Its values are dense and
    column-major from `value_start[s]`; those above the diagonal mean nothing.
    """

    first: Ints
    row_start: Ints
    rows: Ints
    value_start: Ints
    panel_of: Ints

    @classmethod
    def of(cls, first: Ints, row_start: Ints, rows: Ints, value_start: Ints) -> "Supernodes":
        first, row_start, value_start = (array.astype(np.int64) for array in (first, row_start, value_start))
        return cls(first, row_start, rows.astype(np.int32, copy=False), value_start, owners(first))

    def shapes(self) -> tuple[Ints, Ints]:
        """The width of each panel, and its rows below the diagonal block."""
        width = np.diff(self.first)
        return width, np.diff(self.row_start) - width

    def parents(self) -> Ints:
        """The panel above each in the elimination tree, or -1."""
        next_row = self.row_start[:-1] + np.diff(self.first)
        above = self.panel_of[self.rows[np.minimum(next_row, len(self.rows) - 1)]]
        return np.where(next_row < self.row_start[1:], above, np.int32(-1))

    def holding(self, start: Ints, columns: Ints) -> tuple[Ints, Ints]:
        """For each panel, the sorted lists of columns that begin in it. The empty lists follow as one more group."""
        count, panel = len(self.first) - 1, np.empty(len(start) - 1, np.int32)

        def fill(begin: int, end: int) -> None:
            own, first = panel[begin:end], start[begin:end]
            filled = start[begin + 1 : end + 1] > first
            own[:] = count
            own[filled] = self.panel_of.take(columns.take(first[filled]))

        over_ranges(len(panel), fill)
        return group_by(panel, count + 1)


class _Passes(NamedTuple):
    """How threads share a pass over the factor. Each task sums its share of the trunk's `columns` apart."""

    waves: Waves
    columns: Ints
    place: Ints
    tallest: int

    @classmethod
    def of(cls, panels: Supernodes) -> "_Passes":
        """Worked out once for a pattern, and kept as long as that lives."""
        if (known := _passes.get(key := id(panels.panel_of))) is not None:
            return known
        heights, width = np.diff(panels.row_start), np.diff(panels.first)
        waves = schedule(panels.parents(), heights * (width + 4.0), _SMALLEST_TASK, _TASKS)
        trunk, beyond = trunk_of(waves), np.arange(panels.first[-1], len(panels.panel_of))  # of a partial factor
        columns, place = np.r_[spans(panels.first[trunk], width[trunk]), beyond], np.full_like(panels.panel_of, -1)
        place[columns] = np.arange(len(columns))
        _passes[key] = passes = cls(waves, columns, place, heights.max(initial=0))
        weakref.finalize(panels.panel_of, _passes.pop, key, None)
        return passes


_passes: dict[int, _Passes] = {}


class Factor(NamedTuple):
    """L, where L Lᵀ is the matrix that was factored."""

    supernodes: Supernodes
    values: Floats

    def prepare(self) -> None:
        """What the first `solve` would wait for: sharing out the panels, and reaching the pages of a stored file."""
        _Passes.of(self.supernodes)
        self.values[::_MAPPED_AT_ONCE].copy()

    def solve(self, right: Floats, forward: bool = True, backward: bool = True) -> Floats:
        """(L Lᵀ)⁻¹, or one half of it, applied to a vector or to each row of a matrix."""
        panels, vectors = self.supernodes, np.array(right, np.float64, ndmin=2, order="C")
        waves, columns, place, tallest = _Passes.of(panels)

        def up(chosen: Ints) -> Floats:
            spill = np.zeros((len(vectors), len(columns)))
            _forward(panels, self.values, chosen, vectors, place, spill, np.empty(tallest))
            return spill

        for wave in waves if forward else ():
            spills = in_parallel(up, wave)  # first, as the wave solves some of the columns
            vectors[:, columns] += sum(spills)
        for wave in reversed(waves) if backward else ():
            in_parallel(lambda chosen: _backward(self, chosen, vectors, np.empty(tallest)), wave)
        return vectors.reshape(right.shape)


@kernel
def _forward(
    panels: Supernodes, values: Floats, chosen: Ints, vectors: Floats, shared: Ints, spill: Floats, work: Floats
) -> None:
    for k in range(len(chosen)):
        s = chosen[k]
        first, row_at, at = panels.first[s], panels.row_start[s], panels.value_start[s]
        width, height = panels.first[s + 1] - first, panels.row_start[s + 1] - row_at
        for v in range(len(vectors)):
            reached = False
            for j in range(width):
                work[j], own = vectors[v, u(first + j)], shared[u(first + j)]
                if own >= 0:  # what this task has left for it
                    work[j] += spill[v, own]
                    vectors[v, u(first + j)] = spill[v, own] = 0.0
                reached |= work[j] != 0.0
            if not reached:
                continue
            for i in range(width, height):
                work[u(i)] = 0.0
            for j in range(width):
                solved = vectors[v, u(first + j)] = work[j] / values[u(at + j * height + j)]
                for i in range(j + 1, height):
                    work[u(i)] -= solved * values[u(at + j * height + i)]
            for i in range(width, height):
                row = u(panels.rows[u(row_at + i)])
                if shared[row] >= 0:
                    spill[v, u(shared[row])] += work[u(i)]
                else:
                    vectors[v, row] += work[u(i)]


@helper
def prefetch_before(factor: Factor, s: int) -> None:
    """The values before this panel's. The processor does not foresee a pass that goes backwards panel by panel."""
    at, end = factor.supernodes.value_start[s], factor.supernodes.value_start[s + 1]
    for coming in range(at - _AHEAD, min(at, end - _AHEAD), 8):
        prefetch(factor.values, coming)


@summing_kernel
def _backward(factor: Factor, chosen: Ints, vectors: Floats, work: Floats) -> None:
    panels, values = factor
    for k in range(len(chosen) - 1, -1, -1):
        s = chosen[k]
        first, row_at, at = panels.first[s], panels.row_start[s], panels.value_start[s]
        width, height = panels.first[s + 1] - first, panels.row_start[s + 1] - row_at
        prefetch_before(factor, s)
        for v in range(len(vectors)):
            for i in range(height):
                work[i] = vectors[v, u(panels.rows[u(row_at + i)])]
            for j in range(width):  # the rows below first, as memory is read fastest forwards
                total = 0.0
                for i in range(width, height):
                    total += work[u(i)] * values[u(at + j * height + i)]
                work[j] -= total
            for j in range(width - 1, -1, -1):
                total = 0.0
                for i in range(j + 1, width):
                    total += work[u(i)] * values[u(at + j * height + i)]
                vectors[v, u(first + j)] = work[u(j)] = (work[u(j)] - total) / values[u(at + j * height + j)]
