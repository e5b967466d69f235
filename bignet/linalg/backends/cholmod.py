"""The CHOLMOD back end, through scikit-sparse 0.4."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sksparse.cholmod import CholmodNotPositiveDefiniteError, CholmodOutOfMemoryError, CholmodTooLargeError, analyze

from bignet._jit import Floats, Ints
from bignet._memory import require_memory
from bignet.linalg import symbolic
from bignet.linalg.dense import loaded_libraries, single_threaded_blas
from bignet.linalg.factor import Factor, Supernodes
from bignet.linalg.normal import LowerPattern

loaded_libraries.cache_clear()  # CHOLMOD has just brought its own BLAS and OpenMP


class _Header(ctypes.Structure):
    """The leading fields of `cholmod_factor`."""

    _fields_ = [
        *[(name, ctypes.c_size_t) for name in ("n", "minor")],
        *[(name, ctypes.c_void_p) for name in ("Perm", "ColCount", "IPerm")],
        ("nzmax", ctypes.c_size_t),
        *[(name, ctypes.c_void_p) for name in ("p", "i", "x", "z", "nz", "next", "prev")],
        *[(name, ctypes.c_size_t) for name in ("nsuper", "ssize", "xsize", "maxcsize", "maxesize")],
        *[(name, ctypes.c_void_p) for name in ("super", "pi", "px", "s")],
        *[(name, ctypes.c_int) for name in ("ordering", "is_ll", "is_super")],
    ]


def order(graph: LowerPattern) -> Ints:
    """A fill-reducing order: AMD, or METIS where AMD's fill is heavy."""
    with _memory_errors():
        return np.array(analyze(graph.matrix(np.ones(len(graph.rows))), mode="simplicial").P(), np.int32)


def analyse(pattern: LowerPattern) -> Callable[[Floats], Factor | None]:
    shape = pattern.matrix(np.empty(len(pattern.rows)))
    with _memory_errors():
        try:
            handle = analyze(shape, mode="supernodal", ordering_method="natural")
        except CholmodTooLargeError:  # over 2³¹ entries in the factor
            shape.indices, shape.indptr = shape.indices.astype(np.int64), shape.indptr.astype(np.int64)
            handle = analyze(shape, mode="supernodal", ordering_method="natural")
    if header := _header(handle):
        require_memory(16 * header.xsize + 8 * header.maxcsize, "the factor, with its selected inverse,")

    def factorise(values: Floats) -> Factor | None:
        shape.data = values
        try:
            with _memory_errors(), _serial_openmp(), single_threaded_blas():
                handle.cholesky_inplace(shape)
        except CholmodNotPositiveDefiniteError:
            return None
        return _view(handle) or symbolic.pack(symbolic.analyse(pattern), handle.L(), np.ones(pattern.order))

    return factorise


def _header(handle: Any) -> _Header | None:
    """CHOLMOD's own structure, or None if it is not laid out as expected."""
    word = ctypes.sizeof(ctypes.c_void_p)
    common, address = (ctypes.c_size_t * 2).from_address(id(handle) + type(handle).__basicsize__ - 2 * word)
    if common != id(getattr(handle, "_common", None)):
        return None
    header, permutation = _Header.from_address(address), handle.P()
    return (
        header if (header.n, header.Perm, header.is_super) == (len(permutation), permutation.ctypes.data, 1) else None
    )


def _view(handle: Any) -> Factor | None:
    """CHOLMOD's own arrays. scikit-sparse offers the factor only through two copies, which would treble the memory."""
    header, index_type = _header(handle), handle.P().dtype
    if not header or header.is_ll != 1:
        return None

    def array(pointer: int, count: int, dtype: Any = index_type) -> Any:
        memory: Any = (ctypes.c_byte * (count * np.dtype(dtype).itemsize)).from_address(pointer)
        memory.owner = handle  # CHOLMOD frees the memory with the handle
        return np.frombuffer(memory, dtype)

    first, row_start, value_start = (array(at, header.nsuper + 1) for at in (header.super, header.pi, header.px))
    supernodes = Supernodes.of(first, row_start, array(header.s, header.ssize), value_start)
    return Factor(supernodes, array(header.x, header.xsize, np.float64))


@contextmanager
def _serial_openmp() -> Iterator[None]:
    """CHOLMOD asks for four threads by number, so only forbidding parallel regions stops them from contending."""
    runtimes = [library.dynlib for library in loaded_libraries().select(user_api="openmp").lib_controllers]
    runtimes = [runtime for runtime in runtimes if hasattr(runtime, "omp_set_max_active_levels")]
    levels = [runtime.omp_get_max_active_levels() for runtime in runtimes]
    for runtime in runtimes:
        runtime.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        for runtime, level in zip(runtimes, levels, strict=True):
            runtime.omp_set_max_active_levels(level)


@contextmanager
def _memory_errors() -> Iterator[None]:
    try:
        yield
    except CholmodOutOfMemoryError as error:
        raise MemoryError("CHOLMOD could not allocate the factor") from error
