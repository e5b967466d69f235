"""Finding the tables of a network among folders and files, and reading them."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import ModuleType

import pyarrow as pa

from bignet._errors import InputError, bad_input
from bignet._files import sha256
from bignet.formats import parquet
from bignet.formats.dynadjust.geoid_file import is_geoid_file
from bignet.formats.readers import reader_for
from bignet.formats.reference import system_of
from bignet.formats.sources import (
    PLAIN,
    TableFile,
    files_in,
    geometry_system,
    has_named_tables,
    is_plain,
    report_unreadable,
    table_batches,
    tables_in,
)
from bignet.geodesy.crs import System
from bignet.network.arrow import TABLE_NAMES
from bignet.network.faults import Faults
from bignet.network.parsing.batch import Batch
from bignet.network.parsing.conventions import UNIT_OPTIONS
from bignet.network.parsing.grid_unit import grid_unit
from bignet.network.parsing.headers import Naming
from bignet.network.tables import InputFile, Tables
from bignet.network.user_tables import build_user_tables, conventions_of
from bignet.options.reading import Reading

DYNADJUST_STEM = "network"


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
    if not path.is_dir() or has_named_tables(path):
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
    base: Tables | None = None,
) -> list[Tables]:
    """A folder or a whole workbook is one input, and so are the loose tables. Other programs' files make the rest.

    `given` is the user's coordinate system for tables, and `default` serves where nothing states one. `base` is
    the network that they are a campaign for.
    """
    encoding, naming = reading.encoding, Naming(conventions_of(reading, base))
    inputs: list[list[TableFile]] = []
    loose: list[TableFile] = []
    foreign: dict[ModuleType, list[Path]] = {}
    for path in paths:
        try:
            if path.is_dir():
                inputs.append(files_in(path, faults, encoding, naming))
            elif reader := reader_for(path):
                foreign.setdefault(reader, []).append(path)
            elif _is_network(own := tables_in(path, faults, encoding, naming)):
                inputs.append(own)
            else:
                inputs += [] if loose else [loose]
                loose += own
        except (InputError, OSError) as error:
            report_unreadable(path, error, faults)
    faults.raise_any()
    systems = [system_of(_folder_of(own), geometry_system(own, given, naming), default, faults) for own in inputs]
    if given and not inputs:
        faults.warn(
            "unused_option", "The coordinate system that was given applies to tables only, and the input has none."
        )

    files = [file for own in inputs for file in own]
    files += [TableFile("observations", path, path.name) for own in foreign.values() for path in own]
    with ThreadPoolExecutor(1) as pool:
        hashes = [pool.submit(sha256, file.path) for file in files]
        parts = [
            build_user_tables(
                partial(_batches, own, encoding, naming, system), faults, system, naming.conventions, plan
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
    return [
        replace(parts[0], inputs=tuple(dict.fromkeys(InputFile(str(file.path), digest) for file, digest in read))),
        *parts[1:],
    ]


def _is_network(files: list[TableFile]) -> bool:
    return {"stations", "observations"} <= {file.table for file in files}


def _batches(
    files: list[TableFile], encoding: str | None, naming: Naming, system: System, faults: Faults
) -> dict[str, Iterator[Batch]]:
    return {table: table_batches(files, table, faults, encoding, naming, system) for table in TABLE_NAMES}


def parquet_network(
    folder: Path, given: System | None, default: System, faults: Faults
) -> tuple[list[TableFile], System] | None:
    """The files and the coordinate system of a folder whose observations are in Parquet, which is read in parts.

    None also for tables in the user's own names or units, which must be seen whole.
    """
    try:
        files = files_in(folder, faults, None, PLAIN) if folder.is_dir() and has_named_tables(folder) else []
        observed = [file.path for file in files if file.table == "observations"]
        if not observed or not all(map(parquet.is_parquet, observed)) or not all(map(is_plain, files)):
            return None
    except (InputError, OSError):  # reported when it is read whole
        return None
    system = system_of(_folder_of(files), given, default, faults)
    in_metres = grid_unit(system.reference) in (0, 1) and not UNIT_OPTIONS.keys() & system.reference
    return (files, system) if in_metres else None


def station_labels(paths: Sequence[Path], column: str, reading: Reading) -> tuple[pa.Array, pa.Array]:
    """The ids in the stations tables that have this further column, and its text. The inputs have been checked."""
    faults, files, naming = Faults(), [], Naming(conventions_of(reading))
    for path in split_inputs(paths)[0]:
        if path.is_dir() or not reader_for(path):
            files += (files_in if path.is_dir() else tables_in)(path, faults, reading.encoding, naming)
    batches = table_batches(files, "stations", faults, reading.encoding, naming)
    if not (found := [(batch.text("id"), batch.text(column)) for batch in batches if batch.has(column)]):
        raise bad_input("blocks", f"no stations table has a column {column!r}")
    faults.raise_any()
    ids, labels = zip(*found, strict=True)
    return pa.concat_arrays(ids), pa.concat_arrays(labels)


def _folder_of(files: list[TableFile]) -> Path:
    """That of the stations, if there are any."""
    file = next((file for file in files if file.table == "stations"), files[0])
    return file.path.parents[file.label.count("/")]


def check_repeats(read: list[tuple[TableFile, str]], filled: set[str], faults: Faults) -> None:
    """Observations without ids that were given twice would pass for new ones, and halve the variances.

    `filled` names the files and sheets that hold any.
    """
    seen: dict[tuple[str, ...], Path] = {}
    for file, digest in read:
        if file.table == "observations" and file.source in filled:
            key = (
                digest,
                file.sheet.name if file.sheet else "",
                *(name for name in file.label.split("/") if "=" in name),
            )
            if key in seen:
                faults.add(str(file.path), None, f"holds the same observations as {seen[key]}")
            seen[key] = file.path
