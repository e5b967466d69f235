"""The statistics of the observations in one block of the design.

A cluster has covariance R Rᵀ, weights P = R⁻ᵀ R⁻¹, whitened design A and whitened residuals v. With H = A N⁻¹ Aᵀ:

    adjusted observations  R H Rᵀ             redundancy  diag R (I − H) R⁻¹
    residuals              R (I − H) Rᵀ       Baarda's w  (R⁻ᵀ v) / √diag R⁻ᵀ (I − H) R⁻¹
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bignet._intrinsics import AHEAD, local, prefetch
from bignet._jit import Flags, Floats, Ints, helper, kernel
from bignet.linalg.block_rows import BlockRows, Whitening
from bignet.linalg.dense import PLAIN, TRANSPOSED, invert_lower, multiply
from bignet.linalg.inverse.selected import SelectedInverse, gather_symmetric

# An observation with less redundancy than this, or than rounding may have caused, is not controlled by the others.
_LEAST_REDUNDANCY = 1e-9
_ROUNDING = 1e-14
_TOLERATED = 1e-4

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


class SolvedRows(NamedTuple):
    """The whitened rows. The figures of row `i` go to `place[i]`."""

    design: BlockRows
    whitening: Whitening
    residual: Floats
    place: Ints
    owners: Owners


@helper
def _write_figures(
    m: int, rows: SolvedRows, first: int, root: Floats, weight: Floats, hat_root: Floats, hat_weight: Floats,
    least: float, out: RowStatistics,
) -> None:  # fmt: skip
    """Of the `m` rows from `first`, given R, R⁻¹, H Rᵀ and H R⁻¹."""
    v = rows.residual[first:]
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
        at = u(rows.place[first + i])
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


@kernel
def of_clusters(
    rows: SolvedRows, inverse: SelectedInverse, out: RowStatistics, blocks: Ints, hats: Floats, cancels: Flags,
    scratch: Floats, has_products: bool, positions: Ints,
) -> None:  # fmt: skip
    """`hats` has H of each block, or nothing. If it `has_products`, `scratch` begins with those of its one block."""
    design, whitening, _, place, owners = rows
    cofactors, spread, hat, hat_root, hat_weight = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for n in range(len(blocks)):
        b = blocks[n]
        columns = design.columns[design.column_start[b] : design.column_start[b + 1]]
        m, k = design.row_start[b + 1] - design.row_start[b], len(columns)
        a = design.values[design.value_start[b] :]
        root = whitening.root.values[whitening.root.value_start[b] :]
        weight = whitening.inverse.values[whitening.root.value_start[b] :]
        if not len(whitening.root.values):
            root = scratch[5]
            invert_lower(m, weight, m, root)

        least = _LEAST_REDUNDANCY
        if len(hats):
            hat, hats = hats, hats[m * m :]
        else:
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
                    station, ends = owners.station[u(columns[j])], owners.ends[own]
                    if station == ends[0] or station == ends[1] or station == ends[2]:
                        moved = 0.0
                        for p in range(i, m):
                            moved += weight[u(p + i * m)] * spread[u(p + j * m)]
                        largest = max(largest, abs(moved))
                out.leverage[place[design.row_start[b] + i]] = np.nan if cancels[b] else largest
        if not has_products:
            multiply(PLAIN, TRANSPOSED, m, m, m, 1.0, hat, m, root, m, 0.0, hat_root, m)
            multiply(PLAIN, PLAIN, m, m, m, 1.0, hat, m, weight, m, 0.0, hat_weight, m)
        _write_figures(m, rows, design.row_start[b], root, weight, hat_root, hat_weight, least, out)


@helper
def _of_one(m: Any, rows: SolvedRows, out: RowStatistics, b: int, cancels: Flags, cofactors: Floats) -> None:
    design, whitening, _, place, owners = rows
    first, k = design.column_start[b], design.column_start[b + 1] - design.column_start[b]
    a, weight = design.values[design.value_start[b] :], whitening.inverse.values[whitening.inverse.value_start[b] :]
    hat, leverage, terms = local(9), local(3), 0.0
    for j in range(k):
        spread = local(3)  # a column of A N⁻¹
        for p in range(k):
            for i in range(m):
                spread[i] += a[u(i + p * m)] * cofactors[u(p + j * k)]
        is_coordinate = owners.station[u(design.columns[u(first + j)])] >= 0
        for i in range(m):
            terms += a[u(i + j * m)] ** 2 * abs(cofactors[u(j + j * k)])
            moved = 0.0
            for p in range(m):
                hat[i + p * m] += spread[i] * a[u(p + j * m)]
                moved += weight[u(p + i * m)] * spread[p]
            leverage[i] = max(leverage[i], abs(moved) * is_coordinate)
    least = _LEAST_REDUNDANCY + _ROUNDING / m * terms
    cancels[b] = least > _TOLERATED
    for i in range(m):
        out.leverage[u(place[design.row_start[b] + i])] = np.nan if cancels[b] else leverage[i]

    root, hat_root, hat_weight = local(9), local(9), local(9)
    invert_lower(m, weight, m, root)
    multiply(PLAIN, TRANSPOSED, m, m, m, 1.0, hat, m, root, m, 0.0, hat_root, m)
    multiply(PLAIN, PLAIN, m, m, m, 1.0, hat, m, weight, m, 0.0, hat_weight, m)
    _write_figures(m, rows, design.row_start[b], root, weight, hat_root, hat_weight, least, out)


@kernel
def of_lone_observations(
    rows: SolvedRows, inverse: SelectedInverse, out: RowStatistics, blocks: Ints, cancels: Flags, cofactors: Floats,
    positions: Ints,
) -> None:  # fmt: skip
    """As `of_clusters`, for blocks of one observation. That is twice as fast, as the number of rows is a constant."""
    design = rows.design
    for n in range(len(blocks)):
        coming = rows.place[design.row_start[blocks[min(n + AHEAD, len(blocks) - 1)]]]
        for row in range(coming, coming + 4):
            prefetch(out.residual, row)
        b = blocks[n]
        columns = design.columns[design.column_start[b] : design.column_start[b + 1]]
        gather_symmetric(inverse, columns, cofactors, positions)
        if design.row_start[b + 1] - design.row_start[b] == 1:
            _of_one(np.int64(1), rows, out, b, cancels, cofactors)
        else:
            _of_one(np.int64(3), rows, out, b, cancels, cofactors)
