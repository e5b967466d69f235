"""SuiteSparseQR, through the C interface that the sparseqr package exposes.

`sparseqr.rz` chooses its own column order and copies each matrix entry by entry, so it is not used.
"""

import ctypes
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sparseqr.sparseqr import ffi, lib

from bignet._jit import Floats, Ints
from bignet.linalg.dense import loaded_libraries, single_threaded_blas

loaded_libraries.cache_clear()  # SuiteSparse has just brought its own BLAS

_LONG_INDICES, _DOUBLES = 2, 0


class _Sparse(ctypes.Structure):
    """`cholmod_sparse`, which sparseqr leaves opaque."""

    _fields_ = [
        *[(name, ctypes.c_size_t) for name in ("nrow", "ncol", "nzmax")],
        *[(name, ctypes.c_void_p) for name in ("p", "i", "nz", "x", "z")],
        *[(name, ctypes.c_int) for name in ("stype", "itype", "xtype", "dtype", "sorted", "packed")],
    ]


def _array(pointer: Any, count: int, dtype: Any) -> Any:
    return np.frombuffer(ffi.buffer(ffi.cast("char*", pointer), 8 * count), dtype)


def _keep_fronts_apart(common: Any) -> None:
    """Merged fronts spread rounding error outside the pattern of the Cholesky factor, which must then be widened.

    The settings `zrelax` and `nrelax` are private to sparseqr's C code, so they are found by their default values.
    """
    memory = ffi.buffer(common)
    for default in (struct.pack("3d", 0.8, 0.1, 0.05), struct.pack("3N", 4, 16, 48)):
        if memory[:].count(default) == 1:
            at = memory[:].index(default)
            memory[at : at + len(default)] = bytes(len(default))


@contextmanager
def triangularise(design: Any, right: Floats) -> Iterator[tuple[Ints, Ints, Floats, Floats] | None]:
    """R by columns (starts, rows, values) and Qᵀ right, for a sorted CSC matrix. They last only as long as the context.

    The columns keep their order and none is dropped for being small. None if one has no row left to pivot on.
    """
    m, n = design.shape
    start, rows = design.indptr.astype(np.int64), design.indices.astype(np.int64)
    values, right = np.ascontiguousarray(design.data, np.float64), np.ascontiguousarray(right, np.float64)
    a = _Sparse(m, n, len(rows), start.ctypes.data, rows.ctypes.data, None, values.ctypes.data, None)
    a.itype, a.xtype, a.dtype, a.sorted, a.packed = _LONG_INDICES, lib.CHOLMOD_REAL, _DOUBLES, 1, 1
    b = ffi.new("cholmod_dense*")
    b.nrow, b.ncol, b.nzmax, b.d, b.xtype, b.dtype = m, 1, m, m, lib.CHOLMOD_REAL, _DOUBLES
    b.x = ffi.cast("void*", right.ctypes.data)
    z, r, permutation = ffi.new("cholmod_dense**"), ffi.new("cholmod_sparse**"), ffi.new("SuiteSparse_long**")
    common = ffi.new("cholmod_common*")  # one for each call, so that threads share nothing
    lib.cholmod_l_start(common)
    _keep_fronts_apart(common)
    try:
        with single_threaded_blas():
            rank = lib.SuiteSparseQR_C(
                lib.SPQR_ORDERING_FIXED, lib.SPQR_NO_TOL, n, 0, ffi.cast("cholmod_sparse*", ctypes.addressof(a)),
                ffi.NULL, b, ffi.NULL, z, r, permutation, ffi.NULL, ffi.NULL, ffi.NULL, common,
            )  # fmt: skip
        if rank < 0:
            raise MemoryError("SuiteSparseQR could not allocate the factor")
        if rank < n or (permutation[0] and (_array(permutation[0], n, np.int64) != np.arange(n)).any()):
            yield None
        else:
            upper = _Sparse.from_address(int(ffi.cast("size_t", r[0])))
            first = _array(upper.p, n + 1, np.int64)
            entries = _array(upper.i, first[-1], np.int64), _array(upper.x, first[-1], np.float64)
            yield first, *entries, _array(z[0].x, n, np.float64)
    finally:
        lib.cholmod_l_free_sparse(r, common)
        lib.cholmod_l_free_dense(z, common)
        lib.cholmod_l_free(n + 1, 8, permutation[0], common)
        lib.cholmod_l_finish(common)
