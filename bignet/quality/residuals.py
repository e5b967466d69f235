"""The statistics of every observation, from the selected inverse. `row_figures.py` has the formulas."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bignet._jit import Floats, Ints
from bignet.linalg.factor import Supernodes
from bignet.linalg.indexing import spans
from bignet.linalg.inverse.selected import Reader, SelectedInverse, Sweep
from bignet.linalg.tiles import multiply_in_tiles
from bignet.quality.row_figures import RowStatistics, SolvedRows, of_clusters, of_lone_observations

_BLOCKS_AT_ONCE = 128
_TILED_ROWS = 500


def row_statistics(
    rows: SolvedRows, inverse: SelectedInverse | Sweep, out: RowStatistics, cofactors: Callable[[Any], Floats],
    others: Sequence[Reader] = (),
) -> None:  # fmt: skip
    """Write the figures of the rows in `out`. The inverse serves the `others` meanwhile.

    `cofactors(F)` gives F N⁻¹ Fᵀ by solving. It serves the few observations that are so much more precise than their
    stations that H would be lost to cancellation among the entries of N⁻¹.
    """
    design, cancels = rows.design, np.zeros(rows.design.blocks, np.bool_)
    nothing = SelectedInverse(Supernodes.of(*[np.zeros(1, np.int64)] * 4), np.empty(0))

    def heights(blocks: Ints) -> Ints:
        return design.row_start[blocks + 1] - design.row_start[blocks]

    def widest(blocks: Ints) -> int:
        return int((design.column_start[blocks + 1] - design.column_start[blocks]).max())

    def compute(inverse: SelectedInverse, blocks: Ints, hats: Floats, products: Floats | None = None) -> None:
        size = max(heights(blocks).max(), widest(blocks))
        scratch = np.empty((6, size * size)) if products is None else products
        of_clusters(rows, inverse, out, blocks, hats, cancels, scratch, products is not None, np.empty(size, np.int64))

    def read(inverse: SelectedInverse, blocks: Ints) -> None:
        blocks = blocks[heights(blocks) > 0]
        first, height = design.row_start[blocks], heights(blocks)
        is_lone = rows.owners.observation[first] == rows.owners.observation[first + height - 1]
        if len(lone := blocks[is_lone]):
            size = widest(lone)
            of_lone_observations(rows, inverse, out, lone, cancels, np.empty(size * size), np.empty(size, np.int64))
        if len(clusters := blocks[~is_lone & (height <= _TILED_ROWS)]):
            compute(inverse, clusters, np.empty(0))
        for block in blocks[height > _TILED_ROWS, None]:
            compute(inverse, block, np.empty(0), _products(rows, inverse, block[0]))

    inverse.serve(Reader(design.column_start, design.columns, read), *others)
    if cancels.any():
        matrix, again = design.matrix(), np.flatnonzero(cancels).astype(np.int32)
        for blocks in np.array_split(again, -(-len(again) // _BLOCKS_AT_ONCE)):
            hat = cofactors(matrix[spans(design.row_start[blocks], heights(blocks))])
            block = np.repeat(blocks, heights(blocks))
            compute(nothing, blocks, hat[block[:, None] == block])


def _products(rows: SolvedRows, inverse: SelectedInverse, b: int) -> Floats:
    """N⁻¹, A N⁻¹, H, H Rᵀ and H R⁻¹ of a large block, as `of_clusters` would form them, but on all cores."""
    columns, a = rows.design.block(b)
    (m, k), at = a.shape, rows.whitening.root.value_start[b]
    products = np.empty((6, max(m, k) ** 2))
    products[0, : k * k] = inverse.cliques(np.array([0, k]), columns).values

    def matrix(values: Floats, height: int, width: int) -> Floats:
        return values[: height * width].reshape(width, height).T

    weight, roots = matrix(rows.whitening.inverse.values[at:], m, m), rows.whitening.root.values
    root = matrix(roots[at:], m, m) if len(roots) else np.asfortranarray(np.tril(np.linalg.inv(weight)))
    hat, hat_root, hat_weight = (matrix(each, m, m) for each in products[2:5])
    multiply_in_tiles(a, matrix(products[0], k, k), spread := matrix(products[1], m, k))
    multiply_in_tiles(spread, a.T, hat, "out_symmetric")
    multiply_in_tiles(hat, root.T, hat_root, "b_upper")
    multiply_in_tiles(hat, weight, hat_weight, "b_lower")
    return products
