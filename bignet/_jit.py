"""Compiled kernels, and running them on all cores.

Kernels release the GIL and work on a range of their input, and a thread pool runs the ranges. Unlike numba's own
`prange`, that is safe in a user's threads and after a fork, and it compiles several times faster.
"""

import hashlib
import inspect
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Without numba's runtime a kernel cannot allocate, but nor does it count references, which threads contend for.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
SMALLEST_RANGE = 1 << 15  # items; on fewer, starting threads costs more than they save
_INTRINSICS = str(Path(__file__).with_name("_intrinsics.py"))


def helper(function: _Function) -> _Function:
    """Compile a function that only kernels call."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def summing_kernel(function: _Function) -> _Function:
    """A kernel whose long sums may be taken in any order, so that they vectorise. On short sums that only costs."""
    return kernel(function, fastmath={"contract", "reassoc"})


def kernel(function: _Function, **changes: Any) -> _Function:
    """Compile a function on first use, and keep the machine code on disk."""
    # numba notices a change to the kernel's own file only, so the cache entry is also named after its helpers' files.
    # Only helpers that are defined or imported above the kernel are seen.
    digest = hashlib.sha256(b"".join(map(_source, sorted(_helper_files(function) | {__file__, _INTRINSICS}))))
    function.__qualname__ += "_" + digest.hexdigest()[:8]
    try:
        compiled = numba.njit(cache=True, **_OPTIONS | changes)(function)
    except RuntimeError:  # no folder to cache in is writable
        return cast(_Function, numba.njit(**_OPTIONS | changes)(function))
    # Before it loads anything, numba imports all that compiling could need, which takes most of a second. Machine code
    # without its runtime needs none of that.
    with suppress(AttributeError):
        store = compiled._cache
        store.load_overload = partial(_load_quickly, store._load_overload, store.flush)
    return cast(_Function, compiled)


def _load_quickly(load: Callable[..., Any], forget: Callable[[], None], *arguments: Any) -> Any:
    """None has the kernel compiled again. So it is if the cache is damaged, or names a module of an older release."""
    try:
        return load(*arguments)
    except Exception:
        with suppress(OSError):
            forget()
        return None


def _helper_files(function: Any) -> set[str]:
    files = set()
    for name in function.__code__.co_names:
        if called := getattr(function.__globals__.get(name), "py_func", None):
            files |= {inspect.getfile(called), *_helper_files(called)}
    return files


@cache
def _source(path: str) -> bytes:
    return Path(path).read_bytes()


def thread_count() -> int:
    """The cores that this process may use, or NUMBA_NUM_THREADS."""
    return int(numba.config.NUMBA_NUM_THREADS)


def in_parallel(task: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """`[task(item) for item in items]`, on all cores."""
    if len(items) < 2 or thread_count() < 2:
        return [task(item) for item in items]
    pool = ThreadPoolExecutor(min(thread_count(), len(items)))
    try:
        return list(pool.map(task, items))
    finally:
        pool.shutdown(cancel_futures=True)


def over_ranges(count: int, task: Callable[[int, int], _Result]) -> list[_Result]:
    """Call `task(start, stop)` in parallel on ranges that cover `count` items."""
    size = max(SMALLEST_RANGE, -(-count // (4 * thread_count())))
    return in_parallel(lambda start: task(start, min(start + size, count)), range(0, count, size))


def side_by_side(count: int, *tasks: Callable[[], Any]) -> list[Any]:
    """The results of unlike tasks. They run in parallel if the `count` of items that they work on makes that pay."""
    return in_parallel(operator.call, tasks) if count > SMALLEST_RANGE else [task() for task in tasks]


def begun(task: Callable[[], _Result], count: int) -> Callable[[], _Result]:
    """Begin a task on another thread, if its `count` of items makes that pay.

    The returned function gives the result."""
    if thread_count() < 2 or count <= SMALLEST_RANGE:
        return cache(task)
    future = (pool := ThreadPoolExecutor(1)).submit(task)
    pool.shutdown(wait=False)
    return future.result


def ahead(items: Iterable[_Item]) -> Iterator[_Item]:
    """The same items, each made on another thread while the one before is in use."""
    iterator = iter(items)
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, iterator, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, iterator, None)
            yield item
