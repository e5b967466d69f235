"""The normal matrix AᵀA of block rows, assembled on a pattern that is computed once."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from bignet._jit import Floats, Ints, kernel, over_ranges
from bignet._memory import require_memory
from bignet.linalg.block_rows import BlockRows
from bignet.linalg.indexing import group_by, owners, search

_BLAS_ROWS = 48  # a block with more rows than this is multiplied out by BLAS


class LowerPattern(NamedTuple):
    """The lower triangle of a symmetric matrix by columns, each sorted and beginning with its diagonal."""

    start: Ints
    rows: Ints

    @property
    def order(self) -> int:
        return len(self.start) - 1

    def matrix(self, values: Floats) -> Any:
        """A SciPy CSC matrix on these arrays."""
        matrix = scipy.sparse.csc_matrix((values, self.rows, self.start), shape=(self.order, self.order))
        matrix.has_sorted_indices = True
        return matrix

    def symmetric(self, values: Floats) -> Any:
        """A SciPy CSC array with both triangles."""
        lower = scipy.sparse.csc_array(self.matrix(values))
        return lower + scipy.sparse.tril(lower, -1).T

    def add(self, values: Floats, matrix: Any) -> None:
        """Add a symmetric SciPy matrix whose entries all lie on the pattern."""
        lower = scipy.sparse.tril(matrix, format="coo")
        _add_entries(self, lower.row.astype(np.int32), lower.col.astype(np.int32), lower.data, values)


def lower_triangle(matrix: Any) -> tuple[LowerPattern, Floats]:
    """The pattern and values of a symmetric SciPy matrix, with every diagonal entry present."""
    lower, diagonal = scipy.sparse.tril(matrix, format="coo"), np.arange(matrix.shape[0])
    entries = np.r_[lower.data, np.zeros(len(diagonal))], (np.r_[lower.row, diagonal], np.r_[lower.col, diagonal])
    lower = scipy.sparse.csc_array(entries, shape=matrix.shape)
    return LowerPattern(lower.indptr.astype(np.int64), lower.indices.astype(np.int32)), lower.data


class Incidence(NamedTuple):
    """The blocks that touch each column."""

    start: Ints
    blocks: Ints

    @classmethod
    def of(cls, column_start: Ints, columns: Ints, width: int) -> "Incidence":
        return cls(*group_by(columns, width, owners(column_start)))


def lower_pattern(column_start: Ints, columns: Ints, incidence: Incidence) -> LowerPattern:
    """The pattern in which the sorted columns of each block form a clique."""
    width = len(incidence.start) - 1
    list_length = np.diff(column_start)

    def by_rows(start: int, stop: int) -> tuple[Ints, Ints]:
        most = list_length[incidence.blocks[incidence.start[start] : incidence.start[stop]]].sum() + stop - start
        rows, found = np.empty((2, min(most, (stop - start) * stop)), np.int32)
        count = _trace_pattern(column_start, columns, incidence, np.full(stop, -1, np.int32), rows, found, start)
        return rows[:count], found[:count]

    rows, found = map(np.concatenate, zip(by_rows(0, 0), *over_ranges(width, by_rows), strict=True))
    require_memory(12 * len(rows), "the normal matrix")
    return LowerPattern(*group_by(found, width, rows))


class NormalEquations:
    """Forms AᵀA and Aᵀl again and again, for a design whose values change and whose pattern does not."""

    def __init__(self, design: BlockRows) -> None:
        self._design = design
        self._incidence = Incidence.of(design.column_start, design.columns, design.width)
        self.pattern = lower_pattern(design.column_start, design.columns, self._incidence)
        self._values = np.empty(len(self.pattern.rows))
        self._large = np.flatnonzero(np.diff(design.row_start) > _BLAS_ROWS).tolist()

    def assemble(self, vector: Floats) -> tuple[Floats, Floats]:
        """The values of AᵀA on the pattern, which the next call overwrites, and Aᵀ vector."""
        design, right = self._design, np.empty(self._design.width)

        # Each column is summed by one thread in a fixed order, so the result does not depend on the thread count.
        def columns(start: int, stop: int) -> None:
            work = np.zeros(design.width)
            _assemble(design, self._incidence, self.pattern, vector, self._values, right, work, start, stop)

        over_ranges(design.width, columns)
        for b in self._large:
            touched, block = design.block(b)
            _add_clique(self.pattern, touched, (block.T @ block).ravel(), self._values)
        return self._values, right


@kernel
def _trace_pattern(
    column_start: Ints, columns: Ints, incidence: Incidence, last: Ints, rows: Ints, found: Ints, start: int
) -> int:
    """List the entries of the rows from `start`, and count them."""
    count = 0
    for row in range(start, len(last)):
        for k in range(incidence.start[row], incidence.start[row + 1]):
            for c in range(column_start[incidence.blocks[k]], column_start[incidence.blocks[k] + 1]):
                column = columns[c]
                if column >= row:
                    break
                if last[column] != row:
                    last[column], rows[count], found[count] = row, row, column
                    count += 1
        rows[count] = found[count] = row
        count += 1
    return count


@kernel
def _assemble(
    design: BlockRows, incidence: Incidence, pattern: LowerPattern, vector: Floats,
    values: Floats, right: Floats, work: Floats, start: int, stop: int,
) -> None:  # fmt: skip
    for column in range(start, stop):
        right[column] = 0.0
        for k in range(incidence.start[column], incidence.start[column + 1]):
            b = incidence.blocks[k]
            row, first, end = design.row_start[b], design.column_start[b], design.column_start[b + 1]
            m = design.row_start[b + 1] - row
            own = search(design.columns, first, end, column)
            tail = design.values[design.value_start[b] + (own - first) * m :]
            for i in range(m):
                right[column] += tail[i] * vector[row + i]
            if m > _BLAS_ROWS:
                continue
            for c in range(end - own):
                total = 0.0
                for i in range(m):
                    total += tail[i] * tail[np.uint64(c * m + i)]
                work[design.columns[own + c]] += total
        for p in range(pattern.start[column], pattern.start[column + 1]):
            values[p] = work[pattern.rows[p]]
            work[pattern.rows[p]] = 0.0


@kernel
def _add_clique(pattern: LowerPattern, columns: Ints, clique: Floats, values: Floats) -> None:
    n = len(columns)
    for j in range(n):
        p = pattern.start[columns[j]]
        for i in range(j, n):
            while pattern.rows[p] != columns[i]:
                p += 1
            values[p] += clique[i + j * n]


@kernel
def _add_entries(pattern: LowerPattern, rows: Ints, columns: Ints, entries: Floats, values: Floats) -> None:
    for k in range(len(entries)):
        end = pattern.start[columns[k] + 1]
        p = search(pattern.rows, pattern.start[columns[k]], end, rows[k])
        if p == end or pattern.rows[p] != rows[k]:
            raise IndexError("an entry lies outside the pattern")
        values[p] += entries[k]
