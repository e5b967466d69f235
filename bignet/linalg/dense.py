"""Dense column-major arithmetic inside kernels, on SciPy's BLAS and LAPACK.

A matrix is a flat array that begins at its first element, with the stride between its columns (`lda`).
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic
from threadpoolctl import ThreadpoolController

from bignet._jit import Floats, helper

PLAIN, TRANSPOSED, _LEFT, _LOWER, _RIGHT = (np.uint8(ord(letter)) for letter in "NTLLR")
_LOOP_PRODUCT = 512  # multiplications below which a call to BLAS costs more than it saves
_LOOP_ORDER = 12


def _routine(library: str, name: str, arguments: int) -> Any:
    # Called through a symbol: a kernel that held the address itself could not be cached.
    symbol = f"bignet_{name}"
    llvmlite.binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return numba.types.ExternalFunction(symbol, numba.types.void(*[numba.types.voidptr] * arguments))


_dgemm = _routine("blas", "dgemm", 13)
_dsymm = _routine("blas", "dsymm", 12)
_dsyrk = _routine("blas", "dsyrk", 10)
_dtrmm = _routine("blas", "dtrmm", 11)
_dtrsm = _routine("blas", "dtrsm", 11)
_dpotrf = _routine("lapack", "dpotrf", 5)
_dtrtri = _routine("lapack", "dtrtri", 6)


def _type_reference(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, arguments[0]), cgutils.voidptr_t)

    return numba.types.voidptr(value), generate


_ref = intrinsic(_type_reference)  # Fortran takes scalars by address


@helper
def multiply(
    form_a: np.uint8, form_b: np.uint8, m: int, n: int, k: int, alpha: float,
    a: Floats, lda: int, b: Floats, ldb: int, beta: float, c: Floats, ldc: int,
) -> None:  # fmt: skip
    """C = alpha A B + beta C, where A is m × k and B is k × n once each is transposed as its form says."""
    if m * n * k > _LOOP_PRODUCT:
        _dgemm(
            _ref(form_a), _ref(form_b), _ref(np.int32(m)), _ref(np.int32(n)), _ref(np.int32(k)), _ref(alpha),
            a.ctypes, _ref(np.int32(lda)), b.ctypes, _ref(np.int32(ldb)), _ref(beta), c.ctypes, _ref(np.int32(ldc)),
        )  # fmt: skip
        return
    a_down, a_across = (1, lda) if form_a == PLAIN else (lda, 1)
    b_down, b_across = (1, ldb) if form_b == PLAIN else (ldb, 1)
    for j in range(n):
        for i in range(m):
            total = 0.0
            for p in range(k):
                total += a[np.uint64(i * a_down + p * a_across)] * b[np.uint64(p * b_down + j * b_across)]
            c[i + j * ldc] = alpha * total + (beta * c[i + j * ldc] if beta else 0.0)


@helper
def multiply_symmetric(m: int, n: int, alpha: float, a: Floats, b: Floats, c: Floats, ldc: int) -> None:
    """C = alpha A B, where A is m × m and given by its lower triangle, and B is m × n."""
    order = _ref(np.int32(m))
    _dsymm(
        _ref(_LEFT), _ref(_LOWER), order, _ref(np.int32(n)), _ref(alpha),
        a.ctypes, order, b.ctypes, order, _ref(0.0), c.ctypes, _ref(np.int32(ldc)),
    )  # fmt: skip


@helper
def multiply_by_lower(m: int, n: int, b: Floats, lower: Floats) -> None:
    """B = B L in place, where B is m × n and L is lower triangular."""
    rows, columns = _ref(np.int32(m)), _ref(np.int32(n))
    _dtrmm(
        _ref(_RIGHT), _ref(_LOWER), _ref(PLAIN), _ref(PLAIN), rows, columns, _ref(1.0),
        lower.ctypes, columns, b.ctypes, rows,
    )  # fmt: skip


@helper
def solve_lower(m: int, n: int, lower: Floats, lda: int, b: Floats, ldb: int) -> None:
    """B = L⁻¹ B in place, where B is m × n and L is lower triangular."""
    _dtrsm(
        _ref(_LEFT), _ref(_LOWER), _ref(PLAIN), _ref(PLAIN), _ref(np.int32(m)), _ref(np.int32(n)), _ref(1.0),
        lower.ctypes, _ref(np.int32(lda)), b.ctypes, _ref(np.int32(ldb)),
    )  # fmt: skip


@helper
def lower_gram(m: int, n: int, a: Floats, c: Floats) -> None:
    """The lower triangle of C = AᵀA, where A is m × n."""
    rows, order = _ref(np.int32(m)), _ref(np.int32(n))
    _dsyrk(_ref(_LOWER), _ref(TRANSPOSED), order, rows, _ref(1.0), a.ctypes, rows, _ref(0.0), c.ctypes, order)


@helper
def eliminate_columns(w: int, n: int, a: Floats) -> None:
    """Of a lower triangle of order n, factor the first w columns and reduce the rest. It fails as `cholesky` does."""
    width, rest, lda, below = _ref(np.int32(w)), _ref(np.int32(n - w)), _ref(np.int32(n)), a[w:].ctypes
    _dpotrf(_ref(_LOWER), width, a.ctypes, lda, _ref(np.int32(0)))
    _dtrsm(_ref(_RIGHT), _ref(_LOWER), _ref(TRANSPOSED), _ref(PLAIN), rest, width, _ref(1.0), a.ctypes, lda, below, lda)
    _dsyrk(_ref(_LOWER), _ref(PLAIN), rest, width, _ref(-1.0), below, lda, _ref(1.0), a[w * n + w :].ctypes, lda)


@helper
def cholesky(n: int, a: Floats) -> None:
    """Replace the lower triangle by its Cholesky factor. A failure leaves a diagonal term that is not positive."""
    if n > _LOOP_ORDER:
        _dpotrf(_ref(_LOWER), _ref(np.int32(n)), a.ctypes, _ref(np.int32(n)), _ref(np.int32(0)))
        return
    for j in range(n):
        for i in range(j, n):
            total = a[i + j * n]
            for p in range(j):
                total -= a[i + p * n] * a[j + p * n]
            a[i + j * n] = np.sqrt(total) if i == j else total / a[j + j * n]


@helper
def invert_lower(n: int, lower: Floats, lda: int, inverse: Floats) -> None:
    """Write the inverse of a lower triangle as a whole n × n matrix."""
    for j in range(n):
        for i in range(n):
            inverse[i + j * n] = lower[i + j * lda] if i >= j else 0.0
    if n > _LOOP_ORDER:
        _dtrtri(_ref(_LOWER), _ref(PLAIN), _ref(np.int32(n)), inverse.ctypes, _ref(np.int32(n)), _ref(np.int32(0)))
        return
    for j in range(n):
        inverse[j + j * n] = 1.0 / lower[j + j * lda]
        for i in range(j + 1, n):
            total = 0.0
            for p in range(j, i):
                total -= lower[i + p * lda] * inverse[p + j * n]
            inverse[i + j * n] = total / lower[i + i * lda]


class _BlasLimit:
    """Counts its users, so that overlapping adjustments restore the program's own setting whichever ends last."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit = loaded_libraries().limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


single_threaded_blas = _BlasLimit()


@cache
def loaded_libraries() -> Any:
    """The BLAS and OpenMP libraries in this process. Finding them takes milliseconds, so it is done once."""
    return ThreadpoolController()
