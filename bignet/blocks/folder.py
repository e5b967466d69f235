"""The folder through which the workers share arrays. Each file is written once, under a name that is never reused."""

import os
import secrets
import shutil
import tempfile
import weakref
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from bignet._bundles import Arrays, Bundle
from bignet._errors import StorageError
from bignet._files import can_map, content_of, new_file, storage_errors, write_parquet
from bignet._seals import Seal

TABLES = ("stations", "observations")
_LARGEST_HELD_BYTES = 1 << 22


class File(NamedTuple):
    name: str  # within the folder
    seal: Seal


class Folder:
    """It is laid out as a result is, so saving one only links to its files."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def make(self) -> "Folder":
        for name in ("state", *(f"{table}.parquet" for table in TABLES)):
            (self.path / name).mkdir()
        return self

    def write(self, stem: str, arrays: Arrays) -> File:
        name = f"state/{stem}-{secrets.token_hex(8)}.arrow"
        with storage_errors(self.path):
            return File(name, Bundle(lambda: arrays).write(self.path / name))

    def bundle(self, file: File) -> Bundle:
        return Bundle.open(self.located(file.name), file.seal)

    def read(self, file: File) -> Arrays:
        return self.bundle(file).arrays()

    def write_rows(self, table: pa.Table) -> str:
        """A table on its way from one task to another."""
        name = f"state/rows-{secrets.token_hex(8)}.arrow"
        with storage_errors(self.path), pa.OSFile(str(self.path / name), "wb") as file:
            writer = pa.ipc.new_file(file, table.schema)
            writer.write_table(table)
            writer.close()
        return name

    def read_rows(self, name: str) -> pa.Table:
        return pa.ipc.open_file(pa.py_buffer(content_of(self.located(name)))).read_all()

    def write_part(self, table: str, number: int, rows: pa.Table) -> File:
        name = f"{table}.parquet/part-{number:06}-{secrets.token_hex(4)}.parquet"
        with storage_errors(self.path):
            write_parquet(rows, self.path / name)
            return File(name, Seal.of(self.path / name))

    def located(self, name: str) -> Path:
        if not (path := self.path / name).is_file():
            raise StorageError(f"{path} cannot be found: it was removed, or this machine does not share that folder")
        return path

    def remove(self, *files: File | str) -> None:
        for file in files:
            (self.path / (file if isinstance(file, str) else file.name)).unlink(missing_ok=True)

    def adopt(self, file: File, source: "Folder") -> None:
        """A hard link to a file of another folder, or a copy on another file system."""
        old, new = source.located(file.name), self.path / file.name
        with storage_errors(self.path):
            try:
                os.link(old, new)
            except OSError:
                shutil.copyfile(old, new)
                file.seal.check(new)


class Workspace:
    """A hidden folder within `parent`, or among the system's temporary files, that lasts as long as this object."""

    def __init__(self, parent: Path | None) -> None:
        with storage_errors(parent or Path(tempfile.gettempdir())):
            path = Path(tempfile.mkdtemp(prefix=".bignet-blocks-", dir=parent)).resolve()
            self.close = weakref.finalize(self, _remove, path)
            self.folder = Folder(path).make()
            if parent:  # workers may run under another account of the same group
                for each in (path, *path.iterdir()):
                    each.chmod(parent.stat().st_mode & 0o2770 | 0o700)


def _remove(path: Path) -> None:
    with suppress(OSError):  # so that a task that is still running can add nothing
        path = path.rename(path.with_name(path.name + "-old"))
    shutil.rmtree(path, ignore_errors=True)


def _is_cheap_to_hold(path: Path) -> bool:
    return can_map(path) or path.stat().st_size < _LARGEST_HELD_BYTES


class LoadedFolder(Folder):
    """A saved result. It holds on to its files where that is cheap, so that they can be had again if it is removed."""

    def __init__(self, path: Path, names: Iterable[str]) -> None:
        super().__init__(path)
        self._spare: Workspace | None = None
        self._content = {name: content_of(path / name) for name in names if _is_cheap_to_hold(path / name)}

    def located(self, name: str) -> Path:
        if (self.path / name).is_file() or name not in self._content:
            return super().located(name)
        self._spare = self._spare or Workspace(None)
        if not (path := self._spare.folder.path / name).is_file():
            with new_file(path) as draft:
                draft.write_bytes(self._content[name])
        return path
