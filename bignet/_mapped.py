"""Arrays that take memory only where they are written to: private mappings of stored files, and of nothing."""

import mmap
import os
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

_SMALLEST_BYTES = 1 << 22  # a smaller array is copied as quickly
_SMALLEST_SPARSE_BYTES = 1 << 19
_LARGEST_SHARE = 0.125  # of the array, that is worth appending in this way
_MOST_APPENDED = 48  # arrays at a time, as each holds its file open

Identity = tuple[int, int, int, int]


def identity(status: os.stat_result) -> Identity:
    """The same under all the names of a file, and no longer once it is written to or replaced."""
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


class Mapping(mmap.mmap):
    """What is written to it changes neither the file nor another mapping."""

    path: Path
    identity: Identity
    offset: int  # of its first byte in the file
    address: int  # of that byte in memory
    intact: int  # the place in the file up to which nothing was appended over its bytes

    @classmethod
    def of(cls, file: BinaryIO, start: int = 0, stop: int | None = None) -> "Mapping":
        status, offset = os.fstat(file.fileno()), start - start % mmap.ALLOCATIONGRANULARITY
        stop = status.st_size if stop is None else stop
        found = cls(file.fileno(), stop - offset, access=mmap.ACCESS_COPY, offset=offset)
        found.path, found.identity = Path(file.name).resolve(), identity(status)
        found.offset, found.intact, found.address = offset, stop, np.frombuffer(found, np.uint8).ctypes.data
        return found

    def place_of(self, array: Any) -> int:
        """Where in the file an array of this mapping begins."""
        return int(self.offset + array.ctypes.data - self.address)


_in_use: weakref.WeakSet[Mapping] = weakref.WeakSet()  # by `appended`


def appended(first: Any, more: Any) -> Any:
    """As `np.concatenate`. Nothing may ever have been written to `first`, nor be written to the result.

    A large array from a file is mapped a second time, with `more` written over whatever follows it there.
    """
    is_worth_it = first.nbytes >= _SMALLEST_BYTES and more.nbytes <= _LARGEST_SHARE * first.nbytes
    is_possible = first.flags.c_contiguous and first.dtype == more.dtype and len(_in_use) < _MOST_APPENDED
    if is_worth_it and is_possible and (old := _mapping_of(first)):
        start = old.place_of(first)
        # The file may be gone, or end too soon.
        with suppress(OSError, ValueError), old.path.open("rb") as file:
            new = Mapping.of(file, start, start + first.nbytes + more.nbytes)
            if new.identity == old.identity and new.identity[1]:  # some file systems number no files
                whole = np.frombuffer(new, first.dtype, offset=start - new.offset).reshape(-1, *first.shape[1:])
                row_bytes = first.nbytes // len(first)
                shared = min(len(first), max(old.intact - start, 0) // row_bytes)
                whole[shared : len(first)], whole[len(first) :] = first[shared:], more
                new.intact = start + shared * row_bytes
                _in_use.add(new)
                return whole
    return np.concatenate([first, more])


def are_equal(first: Any, second: Any) -> bool:
    """As `np.array_equal`, for integers that were never written to. The same bytes of one file need not be read."""
    ours, theirs = _mapping_of(first), _mapping_of(second)
    if ours and theirs and ours.identity == theirs.identity and first.flags.c_contiguous and second.flags.c_contiguous:
        start = ours.place_of(first)
        is_alike = (start, first.shape, first.dtype) == (theirs.place_of(second), second.shape, second.dtype)
        if is_alike and ours.identity[1] and start + first.nbytes <= min(ours.intact, theirs.intact):
            return True
    return np.array_equal(first, second)


def sparse_zeros(count: int, kind: type) -> Any:
    """As `np.zeros`, which clears all of them if it reuses memory."""
    size = count * np.dtype(kind).itemsize
    if size < _SMALLEST_SPARSE_BYTES or os.name != "posix":
        return np.zeros(count, kind)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), kind)


def _mapping_of(array: Any) -> Mapping | None:
    while isinstance(array, np.ndarray | memoryview):
        array = array.base if isinstance(array, np.ndarray) else array.obj
    return array if isinstance(array, Mapping) else None
