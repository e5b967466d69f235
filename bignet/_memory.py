"""Refusing a job that cannot fit, before the system kills it without a word; and taking and giving back memory."""

import ctypes
import mmap
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_NOT_WORTH_ASKING = 1 << 26
_MOST_KEPT, _USUALLY_KEPT = (1 << 31) - 1, 1 << 28  # bytes at the top of the heap; the setting is a C int
_HUGE_BYTES = 1 << 30
_TOUCHED_AT_ONCE = 1 << 26
_MADV_HUGEPAGE = 14  # as in mman.h
_OVERCOMMIT = Path("/proc/sys/vm/overcommit_memory")
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -2, -4, -8  # as in malloc.h
_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By the controller's name, which version 2 leaves empty: the file of the limit, and the line of what cannot be dropped.
_CGROUP_FILES = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}


_owns_the_heap, _heap_may_grow_ahead = threading.Event(), threading.Event()


def available_bytes() -> float:
    """What this process could still allocate, or infinity where the system does not say."""
    import psutil

    limits = [float("inf"), *_cgroup_room()]
    with suppress(OSError, RuntimeError, psutil.Error), warnings.catch_warnings(action="ignore"):  # of figures it lacks
        limits.append(psutil.virtual_memory().available + psutil.swap_memory().free)
    with suppress(AttributeError, OSError, psutil.Error):  # only some systems limit the address space
        process = psutil.Process()
        if (allowed := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            limits.append(allowed - process.memory_info().vms)
    return min(limits)


def _cgroup_room() -> Iterator[int]:
    """Under each limit of this process's control group and of those above it. Slurm sets that of the job."""
    try:
        lines = _OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        for controller in _CGROUP_FILES.keys() & controllers.split(","):
            (limit, used), own = _CGROUP_FILES[controller], Path(group.lstrip("/"))
            for folder in (_CGROUP_ROOT / controller / each for each in (own, *own.parents)):
                with suppress(KeyError, OSError, ValueError):  # as where the limit is "max"
                    statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                    yield int((folder / limit).read_text()) - int(statistics[used])


def require_memory(size: float, purpose: str) -> None:
    if size <= _NOT_WORTH_ASKING or size <= available_bytes():
        return
    release_unused()
    if size > (available := available_bytes()):
        raise MemoryError(
            f"{purpose} needs about {size / 1e9:,.1f} GB more, and {available / 1e9:,.1f} GB is available"
        )


def release_unused() -> None:
    """Give back the gaps in glibc's heap, which the next large array may not fit."""
    with suppress(AttributeError, OSError, TypeError):
        (libc := ctypes.CDLL(None)).malloc_trim(0)
        _ask_for_huge_pages(libc)


def reuse_freed_memory() -> None:
    """glibc gives each freed array back to the system, which must then clear new pages for the next: a tenth of a run.

    So all arrays, Arrow's too, come from one heap. Only the owner of a process may ask for that, and before it imports
    Arrow or starts a thread.
    """
    with suppress(AttributeError, OSError, TypeError):
        libc = ctypes.CDLL(None)
        libc.gnu_get_libc_version()  # no other has these settings
        for setting, value in (
            (_M_MMAP_MAX, 0),
            (_M_ARENA_MAX, 1),
            (_M_TRIM_THRESHOLD, _USUALLY_KEPT),
            (_M_TOP_PAD, 1 << 26),
        ):
            libc.mallopt(setting, value)
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        _owns_the_heap.set()


def reserve_heap() -> None:
    """Let the heap grow ahead of its use, in huge pages. That is quicker, but may raise the peak by a few percent."""
    if _owns_the_heap.is_set() and _may_reserve():
        (libc := ctypes.CDLL(None)).mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT)
        _heap_may_grow_ahead.set()
        _ask_for_huge_pages(libc)


def _may_reserve() -> bool:
    """Not where a limit counts the addresses that a process has, used or not."""
    import resource

    with suppress(OSError):
        if _OVERCOMMIT.read_text().strip() == "2":
            return False
    limits = resource.RLIMIT_AS, resource.RLIMIT_DATA
    return all(resource.getrlimit(limit)[0] == resource.RLIM_INFINITY for limit in limits)


def _ask_for_huge_pages(libc: Any) -> None:
    """For the next part of the heap, which costs nothing until it is used. NumPy asks only for its largest arrays."""
    if _heap_may_grow_ahead.is_set():
        libc.malloc.restype, size = ctypes.c_void_p, ctypes.c_size_t(_HUGE_BYTES)
        if start := libc.malloc(size):
            libc.madvise(ctypes.c_void_p(start - start % mmap.PAGESIZE), size, _MADV_HUGEPAGE)
            libc.free(ctypes.c_void_p(start))


@contextmanager
def taking_memory(size: int) -> Iterator[None]:
    """While this block keeps one core busy, another adds up to `size` bytes to the heap, for the work that follows.

    The system provides a page only when it is first touched. On a virtual machine that can be a third of a whole run.
    """
    ended = threading.Event()

    def touch(size: int) -> None:
        import numpy as np

        with suppress(MemoryError):
            block = np.empty(size, np.uint8)
            for start in range(0, size, _TOUCHED_AT_ONCE):
                if ended.is_set():
                    break
                block[start : start + _TOUCHED_AT_ONCE : mmap.PAGESIZE] = 0

    if size > _NOT_WORTH_ASKING:
        reserve_heap()
    if _heap_may_grow_ahead.is_set() and size > _NOT_WORTH_ASKING and _has_spare_core():
        most = min(_MOST_KEPT - 2 * _TOUCHED_AT_ONCE, available_bytes() / 4)
        threading.Thread(target=touch, args=[int(min(size, most))]).start()
    try:
        yield
    finally:
        ended.set()


def _has_spare_core() -> bool:
    return len(os.sched_getaffinity(0)) > 1 and os.environ.get("NUMBA_NUM_THREADS") != "1"
