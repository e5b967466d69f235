"""The files of a stored result: named arrays in Arrow's IPC format, with checksums, shared between results."""

import mmap
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import xxhash

from bignet._errors import StorageError
from bignet._files import content_of

Arrays = Mapping[str, Any]

_WINDOW = 1 << 25


class Seal(NamedTuple):
    bytes: int
    xxh3: str

    @classmethod
    def of(cls, path: Path) -> "Seal":
        with path.open("rb") as file:
            size, digest = os.fstat(file.fileno()).st_size, xxhash.xxh3_128()
            for start in range(0, size, _WINDOW):  # a whole mapping would count as the process's memory
                with mmap.mmap(
                    file.fileno(), min(_WINDOW, size - start), access=mmap.ACCESS_READ, offset=start
                ) as part:
                    digest.update(part)
        return cls(size, digest.hexdigest())

    def check(self, path: Path) -> None:
        try:
            found = Seal.of(path)
        except OSError as error:
            raise StorageError(f"{path} cannot be read: {error.strerror}") from error
        if found != self:
            cause = "its checksum differs" if found.bytes == self.bytes else f"{found.bytes:,} of {self.bytes:,} bytes"
            raise StorageError(f"{path} is damaged or was changed: {cause}")


class Bundle:
    """Arrays that never change. Once they are in one result's folder, the next gets a hard link to that file."""

    def __init__(self, arrays: Callable[[], Arrays], stored: tuple[Path, Seal] | None = None) -> None:
        self.arrays = arrays
        self.stored = stored

    def write(self, path: Path) -> Seal:
        if self.stored:
            source, seal = self.stored
            with suppress(OSError):  # deleted since, or on another file system
                os.link(source, path)
                if Seal.of(path) == seal:
                    return seal
            path.unlink(missing_ok=True)
        record = pa.record_batch({name: _as_one_row(array) for name, array in self.arrays().items()})
        with pa.OSFile(str(path), "wb") as file, pa.ipc.new_file(file, record.schema) as writer:
            writer.write_batch(record)
        return Seal.of(path)

    @classmethod
    def open(cls, path: Path, seal: Seal) -> "Bundle":
        """The arrays of a large file are mapped, not read. They stay valid if the file is deleted."""
        content = content_of(path)
        record = pa.ipc.open_file(pa.py_buffer(content)).get_batch(0)
        arrays = {name: _from_one_row(record[name].values, content) for name in record.schema.names}
        return cls(lambda: arrays, (path.resolve(), seal))


def _as_one_row(array: Any) -> pa.Array:
    """Arrays of any length fit in one record batch when each is a list in a single row."""
    if isinstance(array, np.ndarray):
        flat = pa.array(np.ascontiguousarray(array).ravel())
        array = pa.FixedSizeListArray.from_arrays(flat, array.shape[1]) if array.ndim == 2 else flat
    return pa.LargeListArray.from_arrays(np.array([0, len(array)]), array)


def _from_one_row(array: pa.Array, content: Any) -> Any:
    if pa.types.is_fixed_size_list(array.type):
        return _from_one_row(array.values, content).reshape(-1, array.type.list_size)
    if pa.types.is_boolean(array.type) or (pa.types.is_primitive(array.type) and not len(array)):
        return np.array(array.to_numpy(zero_copy_only=False))
    if not pa.types.is_primitive(array.type):
        return array
    # Through the private buffer, since numba would compile each kernel again for Arrow's read-only arrays.
    view = array.to_numpy()
    return np.frombuffer(content, view.dtype, len(view), view.ctypes.data - pa.py_buffer(content).address)
