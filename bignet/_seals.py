"""The size and checksum of a stored file. Within one command, a large file is read for that only once."""

import mmap
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import xxhash

from bignet._errors import StorageError
from bignet._mapped import Identity, identity

_WINDOW = 1 << 25
_LARGE_BYTES = 1 << 22
_STORED_FILES = ("*.parquet", "state/*.arrow")


class Seal(NamedTuple):
    bytes: int
    xxh3: str

    @classmethod
    def of(cls, path: Path) -> "Seal":
        known = _known.get(identity(path.stat())) if _known else None
        return (known and known()) or _read(path)[1]

    def check(self, path: Path) -> None:
        try:
            found = Seal.of(path)
        except OSError as error:
            raise StorageError(f"{path} cannot be read: {error.strerror}") from error
        if found != self:
            cause = "its checksum differs" if found.bytes == self.bytes else f"{found.bytes:,} of {self.bytes:,} bytes"
            raise StorageError(f"{path} is damaged or was changed: {cause}")


_known: dict[Identity, Callable[[], Seal | None]] = {}


def _read(path: Path, is_wanted: Callable[[], bool] = lambda: True) -> tuple[Identity, Seal]:
    with path.open("rb") as file:
        size, digest = os.fstat(file.fileno()).st_size, xxhash.xxh3_128()
        for start in range(0, size, _WINDOW):  # a whole mapping would count as the process's memory
            if not is_wanted():
                raise InterruptedError
            with mmap.mmap(file.fileno(), min(_WINDOW, size - start), access=mmap.ACCESS_READ, offset=start) as part:
                digest.update(part)
        return identity(os.fstat(file.fileno())), Seal(size, digest.hexdigest())


@contextmanager
def _knowing(file: Identity, seal: Callable[[], Seal | None]) -> Iterator[None]:
    _, inode, _, _ = file
    if inode:  # some file systems number none
        _known[file] = seal
    try:
        yield
    finally:
        _known.pop(file, None)


def remembered(path: Path, seal: Seal) -> AbstractContextManager[None]:
    """Within this block, the file that was just written is not read again for its seal."""
    return _knowing(identity(path.stat()), lambda: seal)


@contextmanager
def read_ahead(result: Path) -> Iterator[None]:
    """Begin on the seals of a result's large files, while the caller imports what opens it.

    Whatever goes wrong is met again, and reported, where the seal is asked for.
    """

    ended = threading.Event()

    def read(path: Path, expected: Identity) -> Seal | None:
        with suppress(OSError, ValueError):
            found, seal = _read(path, lambda: not ended.is_set())  # so a command that fails ends at once
            return seal if found == expected else None
        return None

    with ExitStack() as stack:
        pool = ThreadPoolExecutor(2)
        stack.callback(ended.set)
        stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        with suppress(OSError):
            patterns = _STORED_FILES if (result / "state").is_dir() else ()
            for path in (path for pattern in patterns for path in result.glob(pattern)):
                if path.stat().st_size >= _LARGE_BYTES:
                    file = identity(path.stat())
                    stack.enter_context(_knowing(file, pool.submit(read, path, file).result))
        yield
