"""The factor of the normal matrix from an orthogonalisation of the design, without forming AᵀA or Q.

factorise = analyse(pattern)                 # the pattern of AᵀA, whose order is kept
factor, solution = factorise(design, right)  # None if a pivot is zero
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from bignet._errors import bad_input
from bignet._jit import Floats, Ints, kernel
from bignet.linalg import symbolic
from bignet.linalg.factor import Factor, Supernodes
from bignet.linalg.normal import LowerPattern
from bignet.linalg.triangular import backward, pivots

_DENSE_ENTRIES = 25_000_000  # 200 MB, and seconds of LAPACK


def _suitesparse() -> Any:
    try:
        from bignet.linalg.backends import spqr
    except ImportError:
        return None
    return spqr.triangularise


def available(rows: int, columns: int) -> bool:
    """Whether a design of this size can be factored with what is installed."""
    return rows * columns <= _DENSE_ENTRIES or _suitesparse() is not None


def analyse(pattern: LowerPattern) -> Callable[[Any, Floats], tuple[Factor, Floats] | None]:
    zero = np.zeros(1, np.int64)
    supernodes = symbolic.analyse(pattern) if pattern.order else Supernodes.of(zero, zero, zero[:0], zero)

    def factorise(design: Any, right: Floats) -> tuple[Factor, Floats] | None:
        rows, columns = design.shape
        if not available(rows, columns):
            raise bad_input(
                "solver",
                f"QR on {rows:,} rows and {columns:,} unknowns needs SuiteSparseQR. Install SuiteSparse "
                "(libsuitesparse-dev on Debian and Ubuntu) and then `pip install sparseqr`, or use the cholesky solver",
            )
        if not columns:
            return Factor(supernodes, np.zeros(0)), np.zeros(0)
        if rows < columns:
            return None
        with (_suitesparse() or _lapack)(*_heavy_rows_first(design, right)) as upper:
            if upper is None:
                return None
            start, above, entries, projected = upper
            factor, sign, outside = _packed(supernodes, start, above, entries)
            if outside:
                factor, sign, _ = _packed(_widened(pattern, start, above), start, above, entries)
            projected = projected * sign
        if not (pivots(factor) > 0).all():
            return None
        solution = backward(factor, projected)
        return factor, solution + factor.solve(_imbalance(design, right - design @ solution))

    return factorise


def _imbalance(design: Any, residual: Floats) -> Floats:
    """Aᵀ residual, summed without rounding.

    The pulls of heavy rows nearly cancel, and the rounding that QR leaves of them moves what only light rows hold.
    """
    entries, count = design.tocoo(), design.shape[1]
    terms = entries.data * residual[entries.row]
    grid = np.ldexp(4.0, np.frexp(np.bincount(entries.col, abs(terms), count))[1])[entries.col]
    coarse = (terms + grid) - grid  # multiples of one power of two, whose sums are exact
    return np.add(np.bincount(entries.col, coarse, count), np.bincount(entries.col, terms - coarse, count), dtype=float)


def _packed(supernodes: Supernodes, start: Ints, rows: Ints, entries: Floats) -> tuple[Factor, Floats, int]:
    factor, sign = Factor(supernodes, np.zeros(supernodes.value_start[-1])), np.zeros(len(start) - 1)
    return factor, sign, _pack(supernodes, start, rows, entries, sign, supernodes.row_start[:-1].copy(), factor.values)


def _widened(pattern: LowerPattern, start: Ints, rows: Ints) -> Supernodes:
    """Supernodes with room for all of R.

    An entry outside the pattern is only rounding error, but R is accurate as a whole and not entry by entry: where
    weights differ widely, such entries are large and cancel others.
    """
    lower = scipy.sparse.csr_matrix((np.ones(len(rows), np.bool_), rows, start), shape=(pattern.order,) * 2)
    both = pattern.matrix(np.ones(len(pattern.rows))) + lower.tocsc()
    return symbolic.analyse(LowerPattern(both.indptr.astype(np.int64), both.indices.astype(np.int32)))


def _heavy_rows_first(design: Any, right: Floats) -> tuple[Any, Floats]:
    """A reflection that pivots on a light row buries it in the rounding error of the heavy rows below it."""
    design = scipy.sparse.csr_array(design)
    filled = np.flatnonzero(np.diff(design.indptr))
    size = np.zeros(design.shape[0])
    size[filled] = np.maximum.reduceat(abs(design.data), design.indptr[filled])
    # By powers of 16 only, so that rows which were neighbours in memory mostly stay so.
    order = np.argsort(np.where(size > 0, -np.frexp(size)[1] // 4, 999).astype(np.int16), kind="stable")
    design = design[order].tocsc()
    design.sum_duplicates()
    return design, right[order]


@contextmanager
def _lapack(design: Any, right: Floats) -> Iterator[tuple[Ints, Ints, Floats, Floats]]:
    n = design.shape[1]
    both = scipy.sparse.hstack([design, right[:, None]], format="csc").toarray(order="F")
    triangle = scipy.linalg.qr(both, overwrite_a=True, mode="raw", check_finite=False)[1]
    upper = scipy.sparse.csc_array(triangle[:n, :n])
    yield upper.indptr.astype(np.int64), upper.indices.astype(np.int64), upper.data, triangle[:n, n]


@kernel
def _pack(
    panels: Supernodes, start: Ints, rows: Ints, entries: Floats, sign: Floats, cursor: Ints, values: Floats
) -> int:
    """Write Rᵀ with a positive diagonal, and count the entries that have no place."""
    outside = 0
    for column in range(len(sign)):
        for k in range(start[column], start[column + 1]):
            row = rows[k]
            if row == column:
                sign[row] = -1.0 if entries[k] < 0.0 else 1.0
            s = panels.panel_of[row]
            begin, end = panels.row_start[s], panels.row_start[s + 1]
            while cursor[s] < end and panels.rows[cursor[s]] < column:
                cursor[s] += 1
            if row <= column and cursor[s] < end and panels.rows[cursor[s]] == column:
                at = panels.value_start[s] + (row - panels.first[s]) * (end - begin) + cursor[s] - begin
                values[at] = sign[row] * entries[k]
            elif entries[k] != 0.0:
                outside += 1
    return outside
