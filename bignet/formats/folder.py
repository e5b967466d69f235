"""Finding the tables of a network among folders and files, and reading them."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import pyarrow as pa

from bignet._errors import InputError, bad_input
from bignet._files import sha256
from bignet.formats import csv, parquet
from bignet.formats.dynadjust.geoid_file import is_geoid_file
from bignet.formats.readers import reader_for
from bignet.formats.reference import system_of
from bignet.geodesy.crs import System
from bignet.network.arrow import TABLE_NAMES
from bignet.network.build import build_tables
from bignet.network.faults import Faults
from bignet.network.parsing.batch import Batch, column_name
from bignet.network.tables import InputFile, Tables
from bignet.options.reading import Reading

_ENDINGS = (".parquet", ".csv")
DYNADJUST_STEM = "network"


class TableFile(NamedTuple):
    table: str
    path: Path
    label: str


def split_inputs(paths: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """Those that hold a network, and the DNA geoid files."""
    networks: list[Path] = []
    geoids: list[Path] = []
    for path in paths:
        try:
            for file in _expand(path):
                (geoids if is_geoid_file(file) else networks).append(file)
        except OSError:  # reported when it is read
            networks.append(path)
    return networks, geoids


def _expand(path: Path) -> list[Path]:
    """The files of a folder that holds a network in DynAdjust's formats, as `convert` writes one."""
    if not path.is_dir() or any((path / (table + end)).exists() for table in TABLE_NAMES for end in ("", *_ENDINGS)):
        return [path]
    found = {end: file for end in (".stn", ".msr", ".xml", ".geo") if (file := path / (DYNADJUST_STEM + end)).is_file()}
    if ".msr" in found and ".xml" in found:
        raise bad_input(path, f"holds both {found['.msr'].name} and {found['.xml'].name}; keep one")
    return list(found.values()) or [path]


def read_parts(
    paths: Sequence[Path],
    faults: Faults,
    reading: Reading,
    given: System | None,
    default: System,
    plan: bool = False,
) -> list[Tables]:
    """Each folder is one input, the loose tables together are another, and other programs' files make the rest.

    `given` is the user's coordinate system for tables, and `default` serves where nothing states one.
    """
    encoding = reading.encoding
    inputs: list[list[TableFile]] = []
    loose: list[TableFile] = []
    foreign: dict[ModuleType, list[Path]] = {}
    for path in paths:
        try:
            if path.is_dir():
                inputs.append(_files_in(path, faults))
            elif reader := reader_for(path):
                foreign.setdefault(reader, []).append(path)
            else:
                loose.append(TableFile(_table_of(path, encoding), path, path.name))
                if len(loose) == 1:
                    inputs.append(loose)
        except (InputError, OSError) as error:
            report_unreadable(path, error, faults)
    faults.raise_any()
    systems = [system_of(_folder_of(own), given, default, faults) for own in inputs]
    if given and not inputs:
        faults.warn(
            "unused_option", "The coordinate system that was given applies to tables only, and the input has none."
        )

    files = [file for own in inputs for file in own]
    files += [TableFile("observations", path, path.name) for own in foreign.values() for path in own]
    with ThreadPoolExecutor(1) as pool:
        hashes = [pool.submit(sha256, file.path) for file in files]
        parts = [
            build_tables(
                {table: table_batches(own, table, faults, encoding) for table in TABLE_NAMES}, faults, system, plan
            )
            for own, system in zip(inputs, systems, strict=True)
        ]
        for reader, own_paths in foreign.items():
            try:
                parts += reader.read(own_paths, faults, reading)
            except OSError as error:
                raise bad_input(error.filename or own_paths[0], f"cannot be read: {error.strerror}") from error
    read = [(file, done.result()) for file, done in zip(files, hashes, strict=True) if not done.exception()]
    filled = {name for part in parts for name in part.observations.source.dictionary.to_pylist()}
    check_repeats(read, filled, faults)
    if not parts:
        faults.raise_any()
    return [replace(parts[0], inputs=tuple(InputFile(str(file.path), digest) for file, digest in read)), *parts[1:]]


def parquet_network(
    folder: Path, given: System | None, default: System, faults: Faults
) -> tuple[list[TableFile], System] | None:
    """The files and the coordinate system of a folder whose observations are in Parquet, which is read in parts."""
    try:
        files = _files_in(folder, faults) if folder.is_dir() else []
        own = [parquet.is_parquet(file.path) for file in files if file.table == "observations"]
    except OSError:  # reported when it is read whole
        return None
    return (files, system_of(_folder_of(files), given, default, faults)) if own and all(own) else None


def station_labels(paths: Sequence[Path], column: str, encoding: str | None) -> tuple[pa.Array, pa.Array]:
    """The ids in the stations tables that have this further column, and its text. The inputs have been checked."""
    faults, files = Faults(), []
    for path in split_inputs(paths)[0]:
        if path.is_dir():
            files += _files_in(path, faults)
        elif not reader_for(path):
            files.append(TableFile(_table_of(path, encoding), path, path.name))
    batches = (batch for batch in table_batches(files, "stations", faults, encoding) if batch.has(column))
    if not (found := [(batch.text("id"), batch.text(column)) for batch in batches]):
        raise bad_input("blocks", f"no stations table has a column {column!r}")
    faults.raise_any()
    ids, labels = zip(*found, strict=True)
    return pa.concat_arrays(ids), pa.concat_arrays(labels)


def _folder_of(files: list[TableFile]) -> Path:
    """That of the stations, if there are any."""
    file = next((file for file in files if file.table == "stations"), files[0])
    return file.path.parents[file.label.count("/")]


def report_unreadable(path: Path, error: InputError | OSError, faults: Faults) -> None:
    if isinstance(error, OSError):
        error = bad_input(path, f"cannot be read: {error.strerror or error}")
    for fault in error.faults:
        faults.add(fault.source, fault.row, fault.cause)


def _files_in(folder: Path, faults: Faults) -> list[TableFile]:
    entries = sorted(folder.iterdir())
    files = []
    for table in TABLE_NAMES:
        found = [entry for entry in entries if entry.name.lower() in (table, *(table + end for end in _ENDINGS))]
        if len(found) > 1:
            raise bad_input(folder, f"holds both {found[0].name} and {found[1].name}; keep one")
        for entry in found:
            entries.remove(entry)
            paths = parquet.parts(entry) if entry.is_dir() else [entry]
            if not paths:
                raise bad_input(entry, "holds no Parquet parts")
            files += [TableFile(table, path, path.relative_to(folder).as_posix()) for path in paths]
    if not files:
        raise bad_input(folder, "holds no stations or observations table (.parquet, .csv or a folder of parts)")
    for entry in entries:
        if entry.suffix.lower() in _ENDINGS and not entry.name.startswith((".", "truth.")):
            faults.warn(
                "ignored_file",
                f"{entry} is not read: a network's tables are named {', '.join(TABLE_NAMES)}.",
                source=entry,
            )
    return files


def _table_of(path: Path, encoding: str | None) -> str:
    names = set(map(column_name, parquet.header(path) if parquet.is_parquet(path) else csv.header(path, encoding)))
    if names & {"from", "to"}:
        return "observations"
    return "covariances" if names & {"first", "second", "covariance"} else "stations"


def table_batches(files: list[TableFile], table: str, faults: Faults, encoding: str | None) -> Iterator[Batch]:
    for file in files:
        if file.table != table:
            continue
        try:
            if parquet.is_parquet(file.path):
                yield from parquet.read_batches(file.path, file.label, faults)
            else:
                yield from csv.read_batches(file.path, file.label, faults, encoding)
        except (InputError, OSError) as error:
            report_unreadable(file.path, error, faults)
            faults.unread.add(table)


def check_repeats(read: list[tuple[TableFile, str]], filled: set[str], faults: Faults) -> None:
    """Observations without ids that were given twice would pass for new ones, and halve the variances.

    `filled` has the paths of the files that hold any.
    """
    seen: dict[tuple[str, ...], Path] = {}
    for file, digest in read:
        if file.table == "observations" and str(file.path) in filled:
            key = (digest, *(name for name in file.label.split("/") if "=" in name))
            if key in seen:
                faults.add(str(file.path), None, f"holds the same observations as {seen[key]}")
            seen[key] = file.path
