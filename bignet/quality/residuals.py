"""The statistics of every observation, from the selected inverse.

A cluster has covariance R Rᵀ, weights P = R⁻ᵀ R⁻¹, whitened design A and whitened residuals v. With H = A N⁻¹ Aᵀ:

    adjusted observations  R H Rᵀ             redundancy  diag R (I − H) R⁻¹
    residuals              R (I − H) Rᵀ       Baarda's w  (R⁻ᵀ v) / √diag R⁻ᵀ (I − H) R⁻¹
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bignet._jit import Flags, Floats, Ints, kernel
from bignet.linalg.block_rows import BlockRows, Whitening
from bignet.linalg.dense import PLAIN, TRANSPOSED, invert_lower, multiply
from bignet.linalg.factor import Supernodes
from bignet.linalg.indexing import spans
from bignet.linalg.inverse.selected import Reader, SelectedInverse, Sweep, gather_symmetric
from bignet.linalg.tiles import multiply_in_tiles

# An observation with less redundancy than this, or than rounding may have caused, is not controlled by the others.
_LEAST_REDUNDANCY = 1e-9
_ROUNDING = 1e-14
_TOLERATED = 1e-4
_BLOCKS_AT_ONCE = 128
_TILED_ROWS = 500

u = np.uint64  # an unsigned index needs no test for being negative


class RowStatistics(NamedTuple):
    """One value for each scalar observation. `w` and `sigma_bias` are NaN for one that is not controlled."""

    residual: Floats
    sigma_adjusted: Floats
    sigma_residual: Floats
    redundancy: Floats
    w: Floats
    sigma_bias: Floats  # of the blunder that would be estimated in it
    leverage: Floats  # the most that a unit blunder in it moves a coordinate of its own stations
    weighted: Floats  # P v
    # The row's term of P Qv P, and the next two. `vector_tests` replaces them with the tests of each baseline.
    control: Floats
    w_local: Floats
    chi2: Floats

    @classmethod
    def allocate(cls, count: int, gaps: bool) -> "RowStatistics":
        """A row's figures stand together in memory, as they are written in the order of elimination."""
        shape = count, len(cls._fields)
        return cls(*(np.full(shape, np.nan) if gaps else np.empty(shape)).T)


class Owners(NamedTuple):
    """Which columns are coordinates of a row's own stations."""

    station: Ints  # of each column, or -2
    observation: Ints  # of each row
    ends: Ints  # of each observation


class _Rows(NamedTuple):
    design: BlockRows
    whitening: Whitening
    residual: Floats
    place: Ints
    owners: Owners


def row_statistics(
    design: BlockRows, whitening: Whitening, residual: Floats, inverse: SelectedInverse | Sweep, place: Ints,
    owners: Owners, out: RowStatistics, cofactors: Callable[[Any], Floats], others: Sequence[Reader] = (),
) -> None:  # fmt: skip
    """Write the figures of row `i` of the design at `place[i]` in `out`. The inverse serves the `others` meanwhile.

    `cofactors(F)` gives F N⁻¹ Fᵀ by solving. It serves the few observations that are so much more precise than their
    stations that H would be lost to cancellation among the entries of N⁻¹.
    """
    rows, cancels = _Rows(design, whitening, residual, place, owners), np.zeros(design.blocks, np.bool_)
    nothing = SelectedInverse(Supernodes.of(*[np.zeros(1, np.int64)] * 4), np.empty(0))

    def heights(blocks: Ints) -> Ints:
        return design.row_start[blocks + 1] - design.row_start[blocks]

    def compute(inverse: SelectedInverse, blocks: Ints, hats: Floats, products: Floats | None = None) -> None:
        widths = design.column_start[blocks + 1] - design.column_start[blocks]
        size = max(heights(blocks).max(initial=0), widths.max(initial=0))
        scratch = np.empty((6, size * size)) if products is None else products
        _statistics(rows, inverse, out, blocks, hats, cancels, scratch, products is not None, np.empty(size, np.int64))

    def read(inverse: SelectedInverse, blocks: Ints) -> None:
        is_large = heights(blocks) > _TILED_ROWS
        compute(inverse, blocks[~is_large], np.empty(0))
        for block in blocks[is_large, None]:
            compute(inverse, block, np.empty(0), _products(rows, inverse, block[0]))

    inverse.serve(Reader(design.column_start, design.columns, read), *others)
    if cancels.any():
        matrix, again = design.matrix(), np.flatnonzero(cancels).astype(np.int32)
        for blocks in np.array_split(again, -(-len(again) // _BLOCKS_AT_ONCE)):
            hat = cofactors(matrix[spans(design.row_start[blocks], heights(blocks))])
            block = np.repeat(blocks, heights(blocks))
            compute(nothing, blocks, hat[block[:, None] == block])


def _products(rows: _Rows, inverse: SelectedInverse, b: int) -> Floats:
    """N⁻¹, A N⁻¹, H, H Rᵀ and H R⁻¹ of a large block, as `_statistics` would form them, but on all cores."""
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


@kernel
def _statistics(
    rows: _Rows, inverse: SelectedInverse, out: RowStatistics, blocks: Ints, hats: Floats, cancels: Flags,
    scratch: Floats, has_products: bool, positions: Ints,
) -> None:  # fmt: skip
    design, whitening, residual, place, owners = rows
    cofactors, spread, hat, hat_root, hat_weight = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for n in range(len(blocks)):
        b = blocks[n]
        columns = design.columns[design.column_start[b] : design.column_start[b + 1]]
        v, a = residual[design.row_start[b] : design.row_start[b + 1]], design.values[design.value_start[b] :]
        m, k = len(v), len(columns)
        root = whitening.root.values[whitening.root.value_start[b] :]
        weight = whitening.inverse.values[whitening.root.value_start[b] :]
        if not len(whitening.root.values):
            root = scratch[5]
            invert_lower(m, weight, m, root)

        least = _LEAST_REDUNDANCY
        if len(hats):
            hat, hats = hats, hats[m * m :]
        elif m:
            if not has_products:
                gather_symmetric(inverse, columns, cofactors, positions)
                multiply(PLAIN, PLAIN, m, k, k, 1.0, a, m, cofactors, k, 0.0, spread, m)
                multiply(PLAIN, TRANSPOSED, m, m, k, 1.0, spread, m, a, m, 0.0, hat, m)
            terms = 0.0
            for j in range(k):
                for i in range(m):
                    terms += a[u(i + j * m)] ** 2 * abs(cofactors[u(j + j * k)])
            least += _ROUNDING / m * terms
            cancels[b] = least > _TOLERATED
            for i in range(m):
                largest, own = 0.0, owners.observation[design.row_start[b] + i]
                for j in range(k):
                    # A block of one observation has no other stations, which spares looking up its ends.
                    station = owners.station[u(columns[j])]
                    is_own = station >= 0
                    if owners.observation[design.row_start[b]] != owners.observation[design.row_start[b + 1] - 1]:
                        is_own = (
                            station == owners.ends[own, 0]
                            or station == owners.ends[own, 1]
                            or station == owners.ends[own, 2]
                        )
                    if is_own:
                        moved = 0.0
                        for p in range(i, m):
                            moved += weight[u(p + i * m)] * spread[u(p + j * m)]
                        largest = max(largest, abs(moved))
                out.leverage[place[design.row_start[b] + i]] = np.nan if cancels[b] else largest
        if not has_products:
            multiply(PLAIN, TRANSPOSED, m, m, m, 1.0, hat, m, root, m, 0.0, hat_root, m)
            multiply(PLAIN, PLAIN, m, m, m, 1.0, hat, m, weight, m, 0.0, hat_weight, m)

        for i in range(m):
            variance = adjusted = explained = own_weight = absorbed = plain = weighted = 0.0
            for j in range(m):
                r, w = root[u(i + j * m)], weight[u(j + i * m)]
                variance += r * r
                adjusted += r * hat_root[u(j + i * m)]
                explained += r * hat_weight[u(j + i * m)]
                own_weight += w * w
                absorbed += w * hat_weight[u(j + i * m)]
                plain += r * v[j]
                weighted += w * v[j]
            at = u(place[design.row_start[b] + i])
            controlled = own_weight - absorbed > least * own_weight
            out.residual[at] = plain
            out.sigma_adjusted[at] = math.sqrt(max(adjusted, 0.0))
            out.sigma_residual[at] = math.sqrt(variance - adjusted) if variance - adjusted > least * variance else 0.0
            out.redundancy[at] = 1.0 - explained if controlled or abs(1.0 - explained) > least else 0.0
            out.sigma_bias[at] = 1 / math.sqrt(own_weight - absorbed) if controlled else np.nan
            out.w[at] = weighted * out.sigma_bias[at]
            out.weighted[at], out.control[at] = weighted, own_weight - absorbed
            for ahead in range(1, min(3, m - i)):
                term = 0.0
                for j in range(m):
                    later = u(j + (i + ahead) * m)
                    term += weight[u(j + i * m)] * (weight[later] - hat_weight[later])
                (out.w_local if ahead == 1 else out.chi2)[at] = term
