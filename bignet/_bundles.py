"""The files of a stored result: named arrays in Arrow's IPC format, with checksums, shared between results."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from bignet._files import content_of
from bignet._seals import Seal

Arrays = Mapping[str, Any]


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
