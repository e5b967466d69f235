"""Which files and sheets hold which of a network's tables, and the batches of each."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from bignet._errors import InputError, bad_input, some
from bignet._files import is_litter
from bignet._jit import Ints
from bignet.formats import csv, geoparquet, parquet, workbook
from bignet.geodesy.crs import System
from bignet.network.arrow import TABLE_NAMES
from bignet.network.faults import Faults
from bignet.network.parsing.batch import Batch
from bignet.network.parsing.conventions import Conventions
from bignet.network.parsing.field_book import FIELD_BOOK_COLUMNS
from bignet.network.parsing.headers import Naming
from bignet.network.parsing.vocabulary import split_header

_ENDINGS = (".parquet", ".csv", *workbook.ENDINGS)
PLAIN = Naming(Conventions())


class TableFile(NamedTuple):
    table: str
    path: Path
    label: str
    sheet: workbook.Sheet | None = None

    @property
    def source(self) -> str:
        """What messages call it."""
        return f"{self.path}[{self.sheet.name}]" if self.sheet else str(self.path)


def _named(entries: list[Path], table: str) -> list[Path]:
    """A workbook counts only if nothing else has the name, as a CSV file is often saved beside it."""
    found = [entry for entry in entries if entry.name.lower() in (table, *(table + end for end in _ENDINGS))]
    return [entry for entry in found if entry.suffix.lower() not in workbook.ENDINGS] or found


def has_named_tables(folder: Path) -> bool:
    entries = list(folder.iterdir())
    return any(_named(entries, table) for table in TABLE_NAMES)


def files_in(folder: Path, faults: Faults, encoding: str | None, naming: Naming) -> list[TableFile]:
    """Those with the names of the tables. Where there is none, the headers tell which file is which."""
    entries = sorted(entry for entry in folder.iterdir() if not is_litter(entry))
    files = []
    for table in TABLE_NAMES:
        if len(found := _named(entries, table)) > 1:
            raise bad_input(folder, f"holds both {found[0].name} and {found[1].name}; keep one")
        for entry in found:
            entries.remove(entry)
            if entry.suffix.lower() in workbook.ENDINGS:
                files += tables_in(entry, faults, encoding, naming)
            elif paths := parquet.parts(entry) if entry.is_dir() else [entry]:
                files += [TableFile(table, path, path.relative_to(folder).as_posix()) for path in paths]
            else:
                raise bad_input(entry, "holds no Parquet parts")
    others = [entry for entry in entries if entry.suffix.lower() in _ENDINGS]
    others = [entry for entry in others if not entry.name.startswith((".", "~$", "truth."))]  # ~$ is Excel's lock
    if not files:
        return _by_header(folder, [entry for entry in others if entry.is_file()], faults, encoding, naming)
    for entry in others:
        text = f"{entry} is not read: a network's tables are named {', '.join(TABLE_NAMES)}."
        faults.warn("ignored_file", text, source=entry)
    return files


def _by_header(
    folder: Path, paths: list[Path], faults: Faults, encoding: str | None, naming: Naming
) -> list[TableFile]:
    if not paths:
        raise bad_input(folder, "holds no stations or observations table (.parquet, .csv, .xlsx or a folder of parts)")
    if len({path.suffix.lower() for path in paths}) > 1:  # one may be a copy of another
        raise bad_input(folder, f"holds {some([path.name for path in paths])}; name those that are to be read")
    files = [file for path in paths for file in tables_in(path, faults, encoding, naming)]
    found = ", ".join(f"{file.label} as {file.table}" for file in files)
    faults.warn("guessed_file", f"The files of {folder} are read by their headers: {found}.", source=folder)
    return files


def tables_in(path: Path, faults: Faults, encoding: str | None, naming: Naming) -> list[TableFile]:
    """The one table of a file, or those of a workbook."""
    if workbook.is_workbook(path):
        return [
            TableFile(naming.table_of(sheet.headers), path, f"{path.name}[{sheet.name}]", sheet)
            for sheet in workbook.read_sheets(path, naming, faults)
        ]
    headers = parquet.header(path) if parquet.is_parquet(path) else csv.header(path, encoding, naming)
    return [TableFile(naming.table_of(headers), path, path.name)]


def is_plain(file: TableFile) -> bool:
    """Whether it has bignet's own names and units."""
    if file.sheet or _geometry(file, PLAIN):
        return False
    headers = parquet.header(file.path) if parquet.is_parquet(file.path) else csv.header(file.path, None, PLAIN)
    special = FIELD_BOOK_COLUMNS | {"unit", "sigma_unit"}
    is_own = PLAIN._replace(table=file.table).names(headers) == headers
    return is_own and not any(unit or name in special for name, unit in map(split_header, headers))


def _geometry(file: TableFile, naming: Naming) -> geoparquet.Geometry | None:
    if file.table != "stations" or file.sheet or not parquet.is_parquet(file.path):
        return None
    schema = parquet.schema(file.path)
    return geoparquet.geometry_of(file.path, schema, naming._replace(table="stations").names(schema.names))


def geometry_system(files: list[TableFile], given: System | None, naming: Naming) -> System | None:
    """That of the stations' geometry if they have one, and otherwise the one that was given."""
    for file in files:
        try:
            geometry = _geometry(file, naming)
        except (InputError, OSError):  # reported when it is read
            continue
        if geometry:
            given = geoparquet.system_for(file.path, geometry, given)
    return given


def table_batches(
    files: list[TableFile], table: str, faults: Faults, encoding: str | None, naming: Naming = PLAIN,
    system: System | None = None,
) -> Iterator[Batch]:  # fmt: skip
    naming = naming._replace(table=table)
    for file in files:
        if file.table != table:
            continue
        try:
            if file.sheet:
                yield from workbook.read_batches(file.sheet, file.source, file.label, faults, naming)
            elif parquet.is_parquet(file.path):
                yield from _parquet_batches(file, faults, naming, system)
            else:
                yield from csv.read_batches(file.path, file.label, faults, encoding, naming)
        except (InputError, OSError) as error:
            report_unreadable(file.path, error, faults)
            faults.unread.add(table)


def _parquet_batches(file: TableFile, faults: Faults, naming: Naming, system: System | None) -> Iterator[Batch]:
    geometry = _geometry(file, naming)

    def prepare(records: pa.RecordBatch, row: Ints) -> pa.RecordBatch:
        records = records.rename_columns(naming.reported(records.schema.names, file.source, file.label, faults))
        place = Batch(file.source, row, pa.record_batch({}), faults, file.label)
        return geoparquet.with_coordinates(records, geometry, place, system) if geometry else records

    return parquet.read_batches(file.path, file.label, faults, prepare=prepare)


def report_unreadable(path: Path, error: InputError | OSError, faults: Faults) -> None:
    if isinstance(error, OSError):
        error = bad_input(path, f"cannot be read: {error.strerror or error}")
    for fault in error.faults:
        faults.add(fault.source, fault.row, fault.cause)
