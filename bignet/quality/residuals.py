"""The statistics of every observation, from the selected inverse.

A cluster has covariance R Rᵀ, weights P = R⁻ᵀ R⁻¹, whitened design A and whitened residuals v. With H = A N⁻¹ Aᵀ:

    adjusted observations  R H Rᵀ             redundancy  diag R (I − H) R⁻¹
    residuals              R (I − H) Rᵀ       Baarda's w  (R⁻ᵀ v) / √diag R⁻ᵀ (I − H) R⁻¹
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bignet._jit import Flags, Floats, Ints, kernel, over_ranges
from bignet.linalg.block_rows import BlockRows, Whitening, blas_for
from bignet.linalg.dense import PLAIN, TRANSPOSED, multiply
from bignet.linalg.indexing import spans
from bignet.linalg.inverse.selected import SelectedInverse, gather_symmetric

# An observation with less redundancy than this, or than rounding may have caused, is not controlled by the others.
_LEAST_REDUNDANCY = 1e-9
_ROUNDING = 1e-14
_TOLERATED = 1e-4
_BLOCKS_AT_ONCE = 128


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
        return cls(*(np.full(count, np.nan) if gaps else np.empty(count) for _ in cls._fields))


class Owners(NamedTuple):
    """Which columns are coordinates of a row's own stations."""

    station: Ints  # of each column, or -2
    observation: Ints  # of each row
    ends: Ints  # of each observation


def row_statistics(
    design: BlockRows, whitening: Whitening, residual: Floats, inverse: SelectedInverse, place: Ints,
    owners: Owners, out: RowStatistics, cofactors: Callable[[Any], Floats],
) -> None:  # fmt: skip
    """Write the figures of row `i` of the design at `place[i]` in `out`.

    `cofactors(F)` gives F N⁻¹ Fᵀ by solving. It serves the few observations that are so much more precise than their
    stations that H would be lost to cancellation among the entries of N⁻¹.
    """
    cancels = np.zeros(design.blocks, np.bool_)

    def compute(blocks: Ints, hats: Floats) -> None:
        size = max((of[blocks + 1] - of[blocks]).max() for of in (design.row_start, design.column_start))
        scratch, positions = np.empty((3, size * size)), np.empty(size, np.int64)
        _statistics(design, whitening, residual, inverse, place, owners, out, blocks, hats, cancels, scratch, positions)

    with blas_for(design.row_start):
        over_ranges(design.blocks, lambda start, stop: compute(np.arange(start, stop), np.empty(0)))
    if cancels.any():
        matrix, again = design.matrix(), np.flatnonzero(cancels)
        for blocks in np.array_split(again, -(-len(again) // _BLOCKS_AT_ONCE)):
            heights = design.row_start[blocks + 1] - design.row_start[blocks]
            hat, block = cofactors(matrix[spans(design.row_start[blocks], heights)]), np.repeat(blocks, heights)
            compute(blocks, hat[block[:, None] == block])


@kernel
def _statistics(
    design: BlockRows, whitening: Whitening, residual: Floats, inverse: SelectedInverse, place: Ints,
    owners: Owners, out: RowStatistics, blocks: Ints, hats: Floats, cancels: Flags, scratch: Floats,
    positions: Ints,
) -> None:  # fmt: skip
    first, second, hat = scratch[0], scratch[1], scratch[2]
    for n in range(len(blocks)):
        b = blocks[n]
        columns = design.columns[design.column_start[b] : design.column_start[b + 1]]
        v, a = residual[design.row_start[b] : design.row_start[b + 1]], design.values[design.value_start[b] :]
        m, k = len(v), len(columns)
        root = whitening.root.values[whitening.root.value_start[b] :]
        weight = whitening.inverse.values[whitening.root.value_start[b] :]

        least = _LEAST_REDUNDANCY
        if len(hats):
            hat, hats = hats, hats[m * m :]
        elif m:
            gather_symmetric(inverse, columns, first, positions)
            for j in range(k):
                for i in range(m):
                    least += _ROUNDING / m * a[i + j * m] ** 2 * abs(first[j + j * k])
            cancels[b] = least > _TOLERATED
            multiply(PLAIN, PLAIN, m, k, k, 1.0, a, m, first, k, 0.0, second, m)
            multiply(PLAIN, TRANSPOSED, m, m, k, 1.0, second, m, a, m, 0.0, hat, m)
            multiply(TRANSPOSED, PLAIN, m, k, m, 1.0, weight, m, second, m, 0.0, first, m)
            for i in range(m):
                largest, own = 0.0, owners.observation[design.row_start[b] + i]
                origin, to, back = owners.ends[own, 0], owners.ends[own, 1], owners.ends[own, 2]
                for j in range(k):
                    station = owners.station[columns[j]]
                    is_own = (station == origin) | (station == to) | (station == back)
                    largest = max(largest, abs(first[i + j * m]) * is_own)
                out.leverage[place[design.row_start[b] + i]] = np.nan if cancels[b] else largest
        multiply(PLAIN, TRANSPOSED, m, m, m, 1.0, hat, m, root, m, 0.0, first, m)
        multiply(PLAIN, PLAIN, m, m, m, 1.0, hat, m, weight, m, 0.0, second, m)

        for i in range(m):
            variance = adjusted = explained = own_weight = absorbed = plain = weighted = 0.0
            for j in range(m):
                r, w = root[i + j * m], weight[j + i * m]
                variance += r * r
                adjusted += r * first[j + i * m]
                explained += r * second[j + i * m]
                own_weight += w * w
                absorbed += w * second[j + i * m]
                plain += r * v[j]
                weighted += w * v[j]
            at = place[design.row_start[b] + i]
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
                    term += weight[j + i * m] * (weight[j + (i + ahead) * m] - second[j + (i + ahead) * m])
                (out.w_local if ahead == 1 else out.chi2)[at] = term
