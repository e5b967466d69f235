"""Excel workbooks, with a sheet for each table. Cells become text, and are then read as those of a CSV file are."""

import datetime as dt
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import Fault, InputError, bad_input
from bignet.formats.cells import AMBIGUOUS, DecimalMark, tidy
from bignet.formats.header_row import (
    ROWS_ABOVE_HEADER,
    SECOND_HEADER,
    known_names,
    units_below,
    warn_of_title,
    with_units,
)
from bignet.network.faults import Faults
from bignet.network.parsing.batch import Batch
from bignet.network.parsing.headers import KNOWN, NUMERIC, Naming, not_understood
from bignet.network.parsing.vocabulary import column_name
from bignet.network.tables import repeated

ENDINGS = (".xlsx", ".xlsm")
_LARGEST_BYTES = 1 << 30  # unpacked
_MOST_CELLS = 50_000_000
_STATION_SHEETS = ("stations", "points", "control")  # which may list ids alone
_OF_TABLES = NUMERIC | {"fix", "fixed", "to"}
_LAST_ROW = 1 << 20
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_DAY_ZERO = dt.datetime(1899, 12, 31)


class _Unusable(NamedTuple):
    """A cell that holds no value."""

    cause: str


class Sheet(NamedTuple):
    name: str
    headers: list[str]
    title: list[str]
    rows: dict[int, list[Any]]  # those with anything in them, by their number


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        if file.read(4) != b"PK\x03\x04":
            return False
    try:
        with zipfile.ZipFile(path) as archive:
            return any(re.fullmatch(r"xl/workbook\d*\.xml", name) for name in archive.namelist())
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return path.suffix.lower() in ENDINGS


def read_sheets(path: Path, naming: Naming, faults: Faults) -> list[Sheet]:
    """Those that hold a table. The others are reported."""
    sheets, others = [], {}
    for name, (rows, hidden) in _cells(path).items():
        top = {number: [_text(cell) for cell in rows[number]] for number in list(rows)[:ROWS_ABOVE_HEADER]}
        known = {number: known_names(cells, naming) for number, cells in top.items()}
        if hidden and rows:
            faults.warn("ignored_sheet", f"The sheet {name!r} of {path.name} is hidden, and is not read.", source=path)
        elif any(known.values()) and (
            name.lower() in _STATION_SHEETS or any(_is_header(own, naming) for own in top.values())
        ):
            sheets.append(_sheet(f"{path}[{name}]", name, rows, top, known, naming))
        elif rows:
            others[name] = not_understood(list(top.values()))
    if not sheets:
        causes = [
            Fault(f"{path}[{name}]", None, f"has no header of known names. {why}") for name, why in others.items()
        ]
        raise InputError(causes) if causes else bad_input(path, "has no visible sheet with anything in it")
    for name, why in others.items():
        text = f"The sheet {name!r} of {path.name} has no header of known names, and is not read. {why}."
        faults.warn("ignored_sheet", text, source=path)
    return sheets


def _is_header(cells: list[str], naming: Naming) -> bool:
    """A cover sheet with a Name and a Description is no table."""
    return known_names(cells, naming) > 1 and not _OF_TABLES.isdisjoint(map(column_name, naming.names(cells)))


def _sheet(
    source: str, name: str, rows: dict[int, list[Any]], top: dict[int, list[str]], known: dict[int, int], naming: Naming
) -> Sheet:
    at = max(known, key=known.__getitem__)
    if any(count >= SECOND_HEADER for number, count in known.items() if number < at):
        raise InputError([Fault(source, at, "a second header; give each table a sheet of its own")])
    width = max(map(len, rows.values()))
    headers, below = ([" ".join(cell.split()) for cell in _padded(top.get(k, []), width, "")] for k in (at, at + 1))
    units = units_below(naming.names(headers), below)
    title = [" ".join(filter(None, cells)) for number, cells in top.items() if number < at]
    data = {number: cells for number, cells in rows.items() if number > at + bool(units)}
    if len(data) * width > _MOST_CELLS:
        raise bad_input(source, f"has more than {_MOST_CELLS:,} cells; save it as CSV")
    return Sheet(name, with_units(headers, units) if units else headers, title, data)


def _padded(cells: list[Any], width: int, blank: Any) -> list[Any]:
    return cells + [blank] * (width - len(cells))


def read_batches(sheet: Sheet, source: str, label: str, faults: Faults, naming: Naming) -> Iterator[Batch]:
    warn_of_title(sheet.title, source, label, faults)
    names = naming.reported(sheet.headers, source, label, faults)
    if not sheet.rows:
        return
    place = Batch(source, np.array(list(sheet.rows)), pa.record_batch({}), faults)
    cells = list(zip(*(_padded(row, len(names), None) for row in sheet.rows.values()), strict=True))
    columns = [_column(place, column_name(name), own) for name, own in zip(names, cells, strict=True)]

    # A number that was typed as text has the decimal mark of whoever typed it.
    numeric = [k for k, name in enumerate(names) if column_name(name) in NUMERIC]
    typed = [pa.array([isinstance(cell, str) for cell in cells[k]]) for k in numeric]
    texts = [pc.if_else(is_text, columns[k], None) for k, is_text in zip(numeric, typed, strict=True)]
    for k, is_text, (column, ambiguous) in zip(numeric, typed, DecimalMark(",").as_points(texts), strict=True):
        place.fault(ambiguous, AMBIGUOUS, repeated(names[k].strip(), len(place)), columns[k])
        columns[k] = pc.if_else(is_text, column, columns[k])
    yield Batch(source, place.row, pa.record_batch(columns, names), faults, label)


def _column(place: Batch, name: str, cells: tuple[Any, ...]) -> pa.StringArray:
    def cause(cell: Any) -> str:
        if isinstance(cell, dt.date) and name not in ("epoch", "description", "set", "session", "group"):
            return f"was turned into the date {cell:%Y-%m-%d} by the spreadsheet; format the cell as text and retype it"
        return cell.cause if isinstance(cell, _Unusable) else ""

    causes = [cause(cell) for cell in cells] if name in KNOWN - {"description"} else [""] * len(cells)
    place.fault(np.array(causes, np.object_) != "", name + " {}", causes)
    texts = [None if bad else _text(cell, name in NUMERIC) or None for cell, bad in zip(cells, causes, strict=True)]
    return tidy(pa.array(texts, pa.string()))


class _ZeroPadded(NamedTuple):
    """A whole number that the sheet shows as 007."""

    text: str


def _text(cell: Any, is_number: bool = False) -> str:
    if cell is None or isinstance(cell, _Unusable):
        return ""
    if isinstance(cell, _ZeroPadded):
        return cell.text
    if isinstance(cell, dt.timedelta):  # 47:30:15 is the usual way to keep an angle in a spreadsheet
        minutes, seconds = divmod(round(abs(cell.total_seconds()), 4), 60)
        return f"{'-' * (cell < dt.timedelta())}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:07.4f}"
    if isinstance(cell, dt.date):
        return cell.isoformat()
    if isinstance(cell, float) and not is_number:
        return f"{cell:.15g}"  # as the sheet shows it
    return str(cell).encode(errors="replace").decode()


def _cells(path: Path) -> dict[str, tuple[dict[int, list[Any]], bool]]:
    """The rows of each sheet, and whether it is hidden."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _LARGEST_BYTES:
                raise bad_input(path, "unpacks to more than 1 GB; save its sheets as CSV")
            has_formulas = any(_FORMULA.search(archive.read(name)) for name in archive.namelist() if "sheets/" in name)
        formulas = set()
        for sheet, rows in _walk(path, values=False) if has_formulas else ():
            formulas |= {
                (sheet.title, at, k) for at, row in rows for k, cell in enumerate(row) if cell.data_type == "f"
            }
        found = {}
        for sheet, rows in _walk(path, values=True):
            own = {
                at: [_value(cell, (sheet.title, at, k) in formulas) for k, cell in enumerate(row)] for at, row in rows
            }
            filled = {at: row for at, cells in own.items() if (row := _trimmed(cells))}
            found[sheet.title] = filled, sheet.sheet_state != "visible"
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever a damaged file makes zipfile, zlib or its parsers raise
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise bad_input(path, f"is truncated, damaged or not an Excel workbook ({cause})") from error
    return found


def _walk(path: Path, values: bool) -> Iterator[tuple[Any, Iterator[tuple[int, Any]]]]:
    import openpyxl  # slow to import

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # they are about styles and extensions
        book = openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)
        if len(book.sheetnames) < len(_listed_sheets(file)):
            raise ValueError("a sheet is missing")
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state too small a size, and rows would be lost
            yield sheet, zip(range(1, _LAST_ROW + 1), sheet.iter_rows(), strict=False)


def _listed_sheets(file: Any) -> list[bytes]:
    """openpyxl passes over a sheet whose part is lost."""
    with zipfile.ZipFile(file) as archive:
        name = next(name for name in archive.namelist() if re.fullmatch(r"xl/workbook\d*\.xml", name))
        return re.findall(rb"<(?:\w+:)?sheet ", archive.read(name))


def _value(cell: Any, is_formula: bool) -> Any:
    value = cell.value
    if value is None:
        never_run = is_formula and cell.data_type == "n"
        return _Unusable("is a formula with no stored result; open the workbook and save it") if never_run else None
    if cell.data_type == "e":
        return _Unusable(f"is the error {value}")
    if isinstance(value, dt.time):
        return dt.datetime.combine(_DAY_ZERO, value) - _DAY_ZERO
    if isinstance(value, dt.datetime) and value < dt.datetime(1900, 2, 1):  # a time of 24 hours or more
        return value - _DAY_ZERO
    if type(value) is int and value >= 0 and re.fullmatch("00+", cell.number_format or ""):
        return _ZeroPadded(str(value).zfill(len(cell.number_format)))
    return value if not isinstance(value, str) or value.strip() else None


def _trimmed(cells: list[Any]) -> list[Any]:
    while cells and cells[-1] is None:
        cells.pop()
    return cells
