"""CSV tables, as spreadsheets and people save them."""

import csv
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bignet._errors import Fault, InputError, bad_input, counted
from bignet._jit import Ints
from bignet._text import detect_encoding
from bignet.formats.cells import AMBIGUOUS, DecimalMark, raw_bytes, tidy
from bignet.formats.header_row import (
    ROWS_ABOVE_HEADER,
    SECOND_HEADER,
    known_names,
    units_below,
    warn_of_title,
    with_units,
)
from bignet.network.faults import Faults
from bignet.network.parsing.batch import Batch, column_name
from bignet.network.parsing.headers import KNOWN, NUMERIC, Naming, not_understood
from bignet.network.tables import flags, repeated

_LABELS = {"fix", "fixed", "datum", "set", "group"}
_DELIMITERS = ",;\t|"
_LONGEST_HEADER = 1 << 16
_BLOCK_BYTES = 1 << 24
_OPEN_QUOTE = "is a quotation mark left open?"


class _Layout(NamedTuple):
    encoding: str
    delimiter: str
    names: list[str]
    rows_before_data: int
    title: list[str]
    quoted: bool  # as R writes, with a bare NA for an empty cell
    has_rows: bool


def _fields(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _layout(path: Path, fallback_encoding: str | None, naming: Naming | None) -> _Layout:
    """The header is the first line that names the most known columns. Above it may stand a title."""
    encoding = detect_encoding(path, fallback_encoding)
    with path.open(encoding=encoding) as file:
        lines = list(itertools.islice(iter(lambda: file.readline(_LONGEST_HEADER), ""), ROWS_ABOVE_HEADER + 2))
    whole = list(itertools.takewhile(lambda line: len(line) < _LONGEST_HEADER, lines[:ROWS_ABOVE_HEADER]))
    cells = [[_fields(line, delimiter) for delimiter in _DELIMITERS] for line in whole]
    known = np.array([[known_names(own, naming) for own in line] for line in cells])
    if not known.any():
        if not "".join(lines).strip():
            raise bad_input(path, "is empty")
        cause = "is not Parquet, nor CSV with a header of known column names"
        if len(whole) < len(lines[:ROWS_ABOVE_HEADER]):
            cause += f"; this line reaches the limit for a header of {_LONGEST_HEADER:,} characters"
            raise InputError([Fault(str(path), len(whole) + 1, cause)])
        raise bad_input(path, f"{cause}. {not_understood([own for line in cells for own in line])}")
    at, which = divmod(int(known.argmax()), len(_DELIMITERS))
    delimiter, below = _DELIMITERS[which], lines[at + 1 :]
    if (known[:at, which] >= SECOND_HEADER).any():
        raise InputError([Fault(str(path), at + 1, "a second header; give each table a file of its own")])
    names = cells[at][which]
    if units := below and units_below(naming.names(names) if naming else names, _fields(below[0], delimiter)):
        names, below = with_units(names, units), below[1:]
    widths = {(len(own), own[-1].strip()) for line in below if line.strip() and (own := _fields(line, delimiter))}
    if widths == {(len(names) + 1, "")} and (delimiter != "," or any("." in line for line in below)):
        names.append("")  # every row ends with a separator, and no decimal comma explains it
    title = [text for line in lines[:at] if (text := line.strip(f' \t\n"{delimiter}')) and not text.startswith("sep=")]
    return _Layout(encoding, delimiter, names, at + 1 + bool(units), title, lines[at][0] == '"', bool(below))


def header(path: Path, encoding: str | None, naming: Naming | None = None) -> list[str]:
    """As it is written."""
    return _layout(path, encoding, naming).names


def read_batches(
    path: Path, label: str, faults: Faults, encoding: str | None, naming: Naming | None = None
) -> Iterator[Batch]:
    """Every column arrives as text, so that 007 stays 007. Rows are numbered as a spreadsheet shows them.

    A table of a network has a `naming`, by which its columns get bignet's names.
    """
    layout = _layout(path, encoding, naming)
    warn_of_title(layout.title, str(path), label, faults)
    if naming:
        layout = layout._replace(names=naming.reported(layout.names, str(path), label, faults))
    mark, names = DecimalMark(layout.delimiter), layout.names
    numeric = [k for k, name in enumerate(names) if column_name(name) in NUMERIC]
    for row, cells in _Rows(path, layout, faults) if layout.has_rows else ():
        _check_quotes(Batch(str(path), row, pa.record_batch({}), faults), cells, layout)
        if layout.quoted:  # or Arrow has made every empty cell null
            cells = [pc.if_else(pc.equal(column, ""), None, column) for column in cells]
        row, columns = _filled(row, [tidy(column) for column in cells])
        place = Batch(str(path), row, pa.record_batch({}), faults)
        for k, (column, ambiguous) in zip(numeric, mark.as_points([columns[k] for k in numeric]), strict=True):
            place.fault(ambiguous, AMBIGUOUS, repeated(names[k].strip(), len(row)), columns[k])
            columns[k] = column
        yield Batch(str(path), row, pa.record_batch(columns, names), faults, label)


class _Rows:
    """Batches of row numbers and cells. Arrow hands back each row of the wrong length, to be judged here."""

    def __init__(self, path: Path, layout: _Layout, faults: Faults) -> None:
        self._path, self._layout, self._faults = path, layout, faults
        self._skipped: list[int] = []
        self._short: dict[int, list[str | None]] = {}
        self._notes = self._padded = 0
        self._last_line = _unfinished_line(path, layout.encoding)
        names = list(map(column_name, layout.names))
        # A row may leave off its last labels. If it could leave off numbers, a lost separator would shift them.
        self._fewest = max((k for k, name in enumerate(names, 1) if name in KNOWN - _LABELS), default=1)
        self._named = max(k for k, name in enumerate(names, 1) if name)

    def __iter__(self) -> Iterator[tuple[Ints, list[pa.Array]]]:
        layout, path = self._layout, self._path
        keys = [str(k) for k in range(len(layout.names))]
        options = {
            "read_options": pyarrow.csv.ReadOptions(
                use_threads=False,  # or Arrow does not number the rows that it skips
                block_size=_BLOCK_BYTES,
                skip_rows=layout.rows_before_data,
                column_names=keys,
                encoding="utf8" if layout.encoding.startswith("utf-8") else layout.encoding,
            ),
            "parse_options": pyarrow.csv.ParseOptions(
                delimiter=layout.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=self._judge,
            ),
            "convert_options": pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(keys, pa.string()),
                null_values=["", "NA"] if layout.quoted else [""],
                strings_can_be_null=True,
                quoted_strings_can_be_null=not layout.quoted,
            ),
        }
        first = layout.rows_before_data + 1
        try:
            with pa.OSFile(str(path)) as file:
                for records in pyarrow.csv.open_csv(file, **options):
                    later = [number for number in self._skipped if number >= first]
                    row = np.setdiff1d(np.arange(first, first + len(records) + len(later)), later, True)[: len(records)]
                    first = row[-1] + 1 if len(row) else first
                    yield self._with_short_rows(row, records.columns, first)
        except pa.ArrowInvalid as error:
            if "straddl" in str(error):
                cause = f"reaches the limit for a row of {_BLOCK_BYTES >> 20} MB; {_OPEN_QUOTE}"
                raise InputError([Fault(str(path), _longest_row(path, layout, first), cause)]) from error
            raise bad_input(path, f"cannot be read as CSV ({' '.join(str(error).split())[:200]})") from error
        if self._short:
            yield self._with_short_rows(np.empty(0, np.int64), [pa.array([], pa.string())] * len(keys), np.inf)
        for count, noun, text in (
            (self._notes, "comment line", "not read"),
            (self._padded, "short row", "read as ending in empty cells"),
        ):
            if count:
                self._faults.warn(
                    "ignored_lines", f"{path} has {counted(count, noun)}, {text}.", source=path, count=count
                )
        if self._last_line:
            self._faults.warn(
                "truncated_file",
                f"{path} does not end with a line break: check that its last row is whole.",
                source=path,
            )

    def _judge(self, row: Any) -> str:
        self._skipped.append(row.number)
        delimiter, width, count = self._layout.delimiter, len(self._layout.names), row.actual_columns
        if not row.text.strip(delimiter + ' \t\x1a\0"\u00a0'):
            return "skip"
        single = "\n" not in row.text and "\r" not in row.text
        if count == 1 and single and row.text.lstrip().startswith(("#", "```")):
            self._notes += 1
        elif (
            self._fewest <= count < width
            and single
            and (count >= self._named or row.text != self._last_line)
            and len(cells := _fields(row.text, delimiter)) == count
        ):
            self._short[row.number] = [cell or None for cell in cells] + [None] * (width - count)
            self._padded += count < self._named
        else:
            advice = (
                "is the file truncated, or a separator missing?" if count < width else "is there a stray separator?"
            )
            cause = f"has {counted(count, 'field')} where the header has {width}; "
            self._faults.add(str(self._path), row.number, cause + (advice if single else _OPEN_QUOTE), "ragged")
        return "skip"

    def _with_short_rows(self, row: Ints, columns: list[pa.Array], stop: float) -> tuple[Ints, list[pa.Array]]:
        numbers = [number for number in list(self._short) if number < stop]
        if not numbers:
            return row, columns
        more = zip(*map(self._short.pop, numbers), strict=True)
        order = np.argsort(row := np.append(row, numbers))
        joined = [
            pa.concat_arrays([own, pa.array(cells, pa.string())]) for own, cells in zip(columns, more, strict=True)
        ]
        return row[order], [column.take(order) for column in joined]


def _longest_row(path: Path, layout: _Layout, otherwise: int) -> int:
    """The first line that is too long. If none is, a quotation mark has joined those from row `otherwise` on."""
    with path.open(encoding=layout.encoding) as file:
        lines = enumerate(iter(lambda: file.readline(_BLOCK_BYTES), ""), 1)
        return next((number for number, line in lines if len(line.encode()) >= _BLOCK_BYTES), int(otherwise))


def _unfinished_line(path: Path, encoding: str) -> str:
    """The end of the last line, if no line break follows it."""
    with path.open("rb") as file:
        head = file.read(4)
        file.seek(start := max(0, path.stat().st_size - _LONGEST_HEADER) // 4 * 4)
        tail = ((head if start else b"") + file.read()).decode(encoding, "replace")
    return tail[max(tail.rfind("\n"), tail.rfind("\r")) + 1 :].rstrip("\0\x1a")


def _check_quotes(place: Batch, columns: list[pa.Array], layout: _Layout) -> None:
    """A quote that is left open takes the following rows into its cell, where they would be lost."""
    whole_row = rf"[\r\n]([^\r\n]*?{re.escape(layout.delimiter)}){{{min(max(len(layout.names) - 2, 1), 4)}}}"
    for column in columns:
        if b"\n" in (content := raw_bytes(column)) or b"\r" in content:
            cause = f"a cell runs on over the rows below; {_OPEN_QUOTE}"
            place.fault(flags(pc.match_substring_regex(column, whole_row)), cause)


def _filled(row: Ints, columns: list[pa.Array]) -> tuple[Ints, list[pa.Array]]:
    """Without empty rows."""
    if any(not column.null_count for column in columns):
        return row, columns
    kept = np.logical_or.reduce([flags(column.is_valid()) for column in columns])
    return row[kept], [column.filter(kept) for column in columns]
