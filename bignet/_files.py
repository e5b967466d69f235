"""Writing files and folders that appear whole or not at all."""

import glob
import hashlib
import os
import secrets
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from bignet._errors import StorageError
from bignet._mapped import Mapping

_REPETITIVE_COLUMNS = ["type", "component", "group", "fix", "unobserved"]
ROW_GROUP_ROWS = 1 << 17
_LITTER = (".DS_Store", "._", "Thumbs.db", "desktop.ini")  # how the files begin that a file manager leaves behind
_RETRY_SECONDS = (0.01, 0.05, 0.2, 0.5, 1.0, 2.0)
_SMALLEST_MAPPED_BYTES = 1 << 22

IS_WINDOWS = os.name == "nt"


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_parquet(table: pa.Table, path: Path | pa.NativeFile, group_rows: int = ROW_GROUP_ROWS) -> None:
    # Measured values neither repeat nor compress, and trying costs more than writing them.
    compression = {field.name: "none" if pa.types.is_floating(field.type) else "snappy" for field in table.schema}
    pq.write_table(
        table,
        path,
        row_group_size=group_rows,
        use_dictionary=_REPETITIVE_COLUMNS,
        compression=compression,
        write_statistics=False,
        write_page_index=False,  # it would hold offsets, and `storage/large_table.py` moves the pages
        write_batch_size=1 << 14,
    )


def is_litter(path: Path) -> bool:
    return path.name.startswith(_LITTER)


def is_vacant(path: Path) -> bool:
    return not os.path.lexists(path) or (path.is_dir() and all(map(is_litter, path.iterdir())))


def can_map(path: Path) -> bool:
    """Windows locks a mapped file, under all its names, against renaming and deletion. A small one gains nothing."""
    return not IS_WINDOWS and path.stat().st_size >= _SMALLEST_MAPPED_BYTES


def content_of(path: Path) -> Any:
    """A private, writable buffer of a file's bytes. It stays valid whatever becomes of the file, and locks nothing."""
    with path.open("rb") as file:
        if can_map(path):
            return Mapping.of(file)
        content = memoryview(pa.allocate_buffer(os.fstat(file.fileno()).st_size))  # aligned, as a mapping is
        return content[: file.readinto(content)]


def _patiently(operation: Callable[[Path], object], target: Path) -> None:
    """A virus scanner may hold a new file for a moment, and then Windows will not rename it or its folder."""
    for seconds in _RETRY_SECONDS:
        with suppress(PermissionError):
            operation(target)
            return
        time.sleep(seconds)
    operation(target)


@contextmanager
def storage_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(f"{path}: cannot be written: {error.strerror or error}") from error


def check_writable(path: Path) -> None:
    """Fail now, and not after the work, if no folder can be made here."""
    parent = next(parent for parent in path.resolve().parents if parent.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise StorageError(f"{path}: cannot be written: {parent} is not a writable folder")


@contextmanager
def new_folder(path: Path, replace: bool = False) -> Iterator[Path]:
    """A hidden folder to fill, which takes the name `path` once everything in it is on the disk."""
    with storage_errors(path):
        recover_folder(target := path.resolve())
        if not replace and not is_vacant(target):
            raise StorageError(f"{path} already exists")
        target.parent.mkdir(parents=True, exist_ok=True)
        token = secrets.token_hex(4)
        draft, old = (target.with_name(f".{target.name}.{role}-{token}") for role in ("draft", "old"))
        draft.mkdir()
        try:
            yield draft
            for written in (*draft.rglob("*"), draft):
                sync(written)
            if target.exists() and (replace or is_vacant(target)):
                _patiently(target.rename, old)
            _patiently(draft.rename, target)
            sync(target.parent)
        except BaseException:
            if old.exists() and not target.exists():
                _patiently(old.rename, target)
            shutil.rmtree(draft, ignore_errors=True)
            raise
        shutil.rmtree(old, ignore_errors=True)


def recover_folder(path: Path) -> None:
    """Put a folder back under its name, if its replacement was killed between the two renames.

    Only then do its old self and the draft of the same token both exist, while the name is free.
    """
    target = path.resolve()
    if os.path.lexists(target):
        return
    for old in target.parent.glob(f".{glob.escape(target.name)}.old-*"):
        draft = target.with_name(f".{target.name}.draft-{old.name.rpartition('-')[2]}")
        if draft.is_dir():
            try:
                _patiently(old.rename, target)
            except OSError as error:
                raise StorageError(
                    f"{path} was being replaced when that was stopped; rename {old} to get it back"
                ) from error
            shutil.rmtree(draft, ignore_errors=True)
            return


def check_new_file(path: Path, replace: bool = False) -> None:
    """Fail now, and not after the work, if this file may not be written."""
    with storage_errors(path):
        check_writable(path)
        if path.exists() and not path.is_file():
            raise StorageError(f"{path} already exists, and is not a file")
        if os.path.lexists(path) and not replace:
            raise StorageError(f"{path} already exists; choose another name, or ask to overwrite it (--overwrite)")


@contextmanager
def new_file(path: Path, replace: bool = False) -> Iterator[Path]:
    """The hidden name of a file to write, which takes the name `path` once it is whole and on the disk."""
    check_new_file(path, replace)
    with storage_errors(path):
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{target.stem[:40]}.draft-{secrets.token_hex(4)}{target.suffix}")
        try:
            yield draft
            sync(draft)
            if replace or not _linked(draft, target):
                check_new_file(path, replace)
                _patiently(draft.replace, target)
            sync(target.parent)
        finally:
            with suppress(PermissionError):  # the file is in place, and a scanner may hold this name of it
                draft.unlink(missing_ok=True)


def _linked(draft: Path, target: Path) -> bool:
    """Unlike a rename, a link fails if the name was taken meanwhile. Some file systems have none."""
    try:
        target.hardlink_to(draft)
    except (OSError, NotImplementedError):
        return False
    return True


def sync(path: Path) -> None:
    """Windows flushes only files, and only those open for writing. A link to a write-protected one needs no flush."""
    if IS_WINDOWS and (path.is_dir() or not os.access(path, os.W_OK)):
        return
    try:
        descriptor = os.open(path, os.O_RDWR if IS_WINDOWS else os.O_RDONLY)
    except PermissionError:
        if IS_WINDOWS and path.stat().st_nlink > 1:
            return
        raise
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
