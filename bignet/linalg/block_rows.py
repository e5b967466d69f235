"""A sparse matrix stored as dense blocks of rows, and the block-diagonal matrices that whiten it."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from bignet._jit import Flags, Floats, Ints, in_parallel, kernel, over_ranges
from bignet._memory import require_memory
from bignet.linalg.dense import cholesky, invert_lower, single_threaded_blas
from bignet.linalg.indexing import owners, spans, starts

# A pivot this small against its diagonal is rounding error: the block is singular.
_SMALLEST_PIVOT = 1e-13
_MANY_BLOCKS = 100_000
_LARGE_ROWS = 100
_MANY_VALUES = 1 << 22  # beyond which a stack of large blocks has its roots formed twice, to halve its memory


class BlockRows(NamedTuple):
    """Block `b` has the rows from `row_start[b]`, and is dense and column-major on its sorted list of columns."""

    row_start: Ints
    column_start: Ints
    columns: Ints
    value_start: Ints
    values: Floats
    width: int

    @classmethod
    def allocate(cls, row_start: Ints, column_start: Ints, columns: Ints, width: int) -> "BlockRows":
        value_start = starts(np.diff(row_start) * np.diff(column_start))
        require_memory(8 * value_start[-1], "the design matrix")
        columns = np.ascontiguousarray(columns, np.int32)
        return cls(row_start, column_start, columns, value_start, np.zeros(value_start[-1]), width)

    @property
    def blocks(self) -> int:
        return len(self.row_start) - 1

    def block(self, b: int) -> tuple[Ints, Floats]:
        """The columns and the dense values of one block."""
        columns = self.columns[self.column_start[b] : self.column_start[b + 1]]
        values = self.values[self.value_start[b] : self.value_start[b + 1]]
        return columns, values.reshape(len(columns), self.row_start[b + 1] - self.row_start[b]).T

    def entry_rows(self) -> Ints:
        """The row of each value."""
        block = owners(self.column_start)
        return spans(self.row_start[block], np.diff(self.row_start)[block])

    def matrix(self) -> Any:
        """A SciPy CSR array."""
        columns = np.repeat(self.columns, np.diff(self.row_start)[owners(self.column_start)])
        entries = self.values, (self.entry_rows().astype(np.int32), columns)
        return scipy.sparse.csr_array(entries, shape=(self.row_start[-1], self.width))

    def times(self, vector: Floats) -> Floats:
        product = np.empty(self.row_start[-1])
        over_ranges(self.blocks, lambda start, stop: _times(self, vector, product, start, stop))
        return product

    def transposed_times(self, vector: Floats) -> Floats:
        return self._column_sums(vector, 0)[1]

    def diagonal_and_right(self, vector: Floats) -> tuple[Floats, Floats]:
        """The diagonal of AᵀA, and Aᵀ vector."""
        return self._column_sums(vector, self.width)

    def _column_sums(self, vector: Floats, squares: int) -> tuple[Floats, Floats]:
        """Many blocks are summed as two halves, on any number of threads, so that the sums are always the same."""

        def of_blocks(span: tuple[int, int]) -> tuple[Floats, Floats]:
            diagonal, product = np.zeros(squares), np.zeros(self.width)
            _transposed_times(self, vector, product, diagonal, *span)
            return diagonal, product

        if self.blocks < _MANY_BLOCKS:
            return of_blocks((0, self.blocks))
        first, second = in_parallel(of_blocks, [(0, self.blocks // 2), (self.blocks // 2, self.blocks)])
        return first[0] + second[0], first[1] + second[1]


class BlockDiagonal(NamedTuple):
    """Square column-major blocks, block `b` on the rows from `row_start[b]`."""

    row_start: Ints
    value_start: Ints
    values: Floats

    @classmethod
    def allocate(cls, row_start: Ints) -> "BlockDiagonal":
        value_start = starts(np.diff(row_start) ** 2)
        require_memory(16 * value_start[-1], "the covariance matrices of the correlated clusters")
        return cls(row_start, value_start, np.zeros(value_start[-1]))


class Whitening(NamedTuple):
    """For a covariance C = R Rᵀ, the inverse of the lower triangular root R.

    `root` has values only if one block is so large that inverting it again would be slow.
    """

    root: BlockDiagonal
    inverse: BlockDiagonal

    def whole_root(self) -> BlockDiagonal:
        if len(self.root.values) == len(self.inverse.values):
            return self.root
        root = self.inverse._replace(values=np.empty_like(self.inverse.values))
        _invert(self.inverse, root)
        return root

    def apply(self, design: BlockRows, vector: Floats, blocks: range) -> None:
        """Multiply these blocks of both by R⁻¹ in place."""
        _whiten(self.inverse, design, vector, blocks.start, blocks.stop)


def factor_blocks(covariance: BlockDiagonal) -> tuple[Whitening, Flags]:
    """Factor each block from its lower triangle, the upper being zero. Also says which are positive definite.

    It overwrites `covariance`.
    """
    height, count = np.diff(covariance.row_start), len(covariance.values)
    tallest, definite = int(height.max(initial=0)), np.ones(len(height), np.bool_)
    keeps_roots = tallest > _LARGE_ROWS and count <= max(_MANY_VALUES, 4 * tallest**2)
    roots = np.empty(count if keeps_roots else 0)

    def factor(start: int, stop: int) -> None:
        _factor(covariance, roots, definite, np.empty(0 if keeps_roots else tallest**2), start, stop)

    with single_threaded_blas():
        over_ranges(len(definite), factor)
    return Whitening(covariance._replace(values=roots), covariance), definite


@kernel
def _factor(blocks: BlockDiagonal, roots: Floats, definite: Flags, scratch: Floats, start: int, stop: int) -> None:
    for b in range(start, stop):
        n, values = blocks.row_start[b + 1] - blocks.row_start[b], blocks.values[blocks.value_start[b] :]
        root = roots[blocks.value_start[b] :] if len(roots) else scratch
        for i in range(n * n):
            root[i] = values[i]
        cholesky(n, root)
        for diagonal in range(0, n * n, n + 1):
            if not root[diagonal] > np.sqrt(_SMALLEST_PIVOT * values[diagonal]):
                definite[b] = False
        invert_lower(n, root, n, values)


@kernel
def _invert(blocks: BlockDiagonal, inverse: BlockDiagonal) -> None:
    for b in range(len(blocks.row_start) - 1):
        n, at = blocks.row_start[b + 1] - blocks.row_start[b], blocks.value_start[b]
        invert_lower(n, blocks.values[at:], n, inverse.values[at:])


@kernel
def _whiten(inverse: BlockDiagonal, design: BlockRows, vector: Floats, start: int, stop: int) -> None:
    """Column by column from the bottom up. It passes over zeros, which are most of a large cluster's partials."""
    for b in range(start, stop):
        m, count = design.row_start[b + 1] - design.row_start[b], design.column_start[b + 1] - design.column_start[b]
        for j in range(count + 1):
            values = design.values if j < count else vector
            top = design.value_start[b] + j * m if j < count else design.row_start[b]
            for p in range(m - 1, -1, -1):
                value, weights = values[np.uint64(top + p)], inverse.value_start[b] + p * m
                if value != 0.0:
                    values[np.uint64(top + p)] = value * inverse.values[np.uint64(weights + p)]
                    for i in range(p + 1, m):
                        values[np.uint64(top + i)] += value * inverse.values[np.uint64(weights + i)]


@kernel
def _times(matrix: BlockRows, vector: Floats, product: Floats, start: int, stop: int) -> None:
    for b in range(start, stop):
        at, height = matrix.value_start[b], matrix.row_start[b + 1] - matrix.row_start[b]
        begin, count = matrix.column_start[b], matrix.column_start[b + 1] - matrix.column_start[b]
        for i in range(height):
            total = 0.0
            for c in range(count):
                column = np.uint32(matrix.columns[np.uint64(begin + c)])
                total += matrix.values[np.uint64(at + c * height + i)] * vector[column]
            product[matrix.row_start[b] + i] = total


@kernel
def _transposed_times(
    matrix: BlockRows, vector: Floats, product: Floats, squares: Floats, start: int, stop: int
) -> None:
    at = matrix.value_start[start]
    for b in range(start, stop):
        first, end = np.uint64(matrix.row_start[b]), np.uint64(matrix.row_start[b + 1])
        for c in range(np.uint64(matrix.column_start[b]), np.uint64(matrix.column_start[b + 1])):
            total = square = 0.0
            for row in range(first, end):
                value = matrix.values[np.uint64(at)]
                total, square, at = total + value * vector[row], square + value * value, at + 1
            product[np.uint32(matrix.columns[c])] += total
            if len(squares):
                squares[np.uint32(matrix.columns[c])] += square
