"""A batch of input rows, and reading its columns as numbers or text whatever type they were stored in."""

import difflib
import re
import unicodedata
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Flags, Floats, Ints
from bignet.network.faults import Faults
from bignet.network.parsing.conversion import UNIT_COLUMNS, in_table_units
from bignet.network.parsing.units import parse_cells
from bignet.network.tables import flags, lookup, repeated

_FALSE, _TRUE = ("false", "no", "0", "f", "n"), ("true", "yes", "1", "t", "y")
_HEADER = re.compile(r"([^(\[]*)[(\[]([^()\[\]]*)[)\]]")
_OTHER_NAMES = {"latitude": "lat", "longitude": "lon"}
_NUMERIC_TYPES = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal
_NEED_ALL_DIGITS = ("lat", "lon", "value", "x", "y", "z", "dx", "dy", "dz", "easting", "northing")


def split_header(header: str) -> tuple[str, str]:
    """'Sigma E (mm)' is the column sigma_e with the unit mm."""
    found = _HEADER.fullmatch(header.strip())
    name, unit = found.groups() if found and found[1] else (header, "")
    name = re.sub(r"(?<=\w)[\s-]+(?=\w)", "_", name.strip().lower().removeprefix("#").strip())  # NumPy marks its header
    return _OTHER_NAMES.get(name, name), unit.strip()


def column_name(header: str) -> str:
    return split_header(header)[0]


def _likely_meant(name: str, absent: frozenset[str]) -> str | None:
    if name.startswith(("elev", "height", "alt")) and "orthometric_height" in absent:
        return "orthometric_height"
    return next(iter(difflib.get_close_matches(name, sorted(absent), 1, 0.75)), None)


class Batch:
    """Rows of one input table. `row` numbers them as a person would find them in the file called `name`."""

    def __init__(self, name: str, row: Ints, records: pa.RecordBatch, faults: Faults, label: str = "") -> None:
        self.name, self.faults = name, faults
        self.label = label or name  # the part of the name that stays the same when the folder moves
        self.row = row.astype(np.int32)
        self.source = repeated(name, len(row))
        self._records = records
        self._columns: dict[str, Any] = {}
        self._units: dict[str, str] = {}
        self._twice: set[str] = set()
        for k, (header, column) in enumerate(zip(records.schema.names, records.columns, strict=True), 1):
            key, unit = split_header(header if header.strip() else f"unnamed_{k}")
            if key in self._columns:
                self._twice.add(key)
            self._columns[key], self._units[key] = column, unit

    def __len__(self) -> int:
        return len(self.row)

    def head(self, count: int) -> "Batch":
        return Batch(self.name, self.row[:count], self._records[:count], self.faults, self.label)

    def has(self, name: str) -> bool:
        return name in self._columns

    def fault(self, bad: Flags, cause: str, *details: Any) -> None:
        self.faults.rows(self, bad, cause, *details)

    def warn_of_other_columns(self, known: frozenset[str]) -> None:
        known |= {column for name, column in UNIT_COLUMNS.items() if name in known}
        for name, column in self._columns.items():
            if name not in known and not name.startswith("__index_level") and column.null_count < len(column):
                meant = _likely_meant(name, known - self._columns.keys())
                hint = f" Did you mean {meant!r}?" if meant else ""
                self.faults.warn(
                    "ignored_column",
                    f"The column {name!r} of {self.label.split('/')[0]} is not known, and is ignored." + hint,
                    source=self.name,
                )

    def _require(self, name: str, needed: Flags, blank: Flags) -> None:
        if self.has(name):
            self.fault(needed & blank, f"{name} is empty")
        elif needed.any():
            cause = f"the column {name!r} is missing"
            self.faults.add(self.name, None, f"{cause}; row {self.row[needed.argmax()]} needs it", cause)

    def _column(self, name: str, *types: Any, wanted: str) -> Any:
        """The column if it has one of these types or is text, and otherwise nulls."""
        if name in self._twice:
            self.faults.add(self.name, None, f"the column {name!r} appears twice")
        column = self._columns.get(name)
        if column is None or column.null_count == len(self):
            return pa.nulls(len(self))
        if pa.types.is_dictionary(column.type):
            words = column.dictionary  # Arrow cannot take from the string views of Polars
            column = (words.cast(pa.string()) if pa.types.is_string_view(words.type) else words).take(column.indices)
        if any(is_type(column.type) for is_type in types):
            return column
        if any(word in str(column.type) for word in ("string", "binary")):
            try:
                text = column.cast(pa.string())
                text.validate(full=True)
                return text
            except pa.ArrowException:
                pass
        self.faults.add(self.name, None, f"the column {name!r} must hold {wanted}, not {column.type}")
        return pa.nulls(len(self))

    def text(self, name: str, needed: Flags | None = None) -> pa.StringArray:
        """Whole numbers count as their digits, and empty text as null."""
        column = self._column(name, *_NUMERIC_TYPES, wanted="text")
        if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
            try:  # pandas turns integers with gaps into floats
                column = pc.if_else(column.is_null(nan_is_null=True), None, column).cast(pa.int64())
            except pa.ArrowException:
                self.faults.add(self.name, None, f"the column {name!r} must hold text, not fractions")
        text = column.cast(pa.string())
        if pc.any(empty := pc.equal(text, "")).as_py():
            text = pc.if_else(empty, None, text)
        if needed is not None:
            self._require(name, needed, flags(text.is_null()))
        return text

    def words(self, name: str, needed: Flags | None = None) -> tuple[Ints, list[str]]:
        """Codes into a list of the distinct values, in lower case. The last word is '', for the empty rows."""
        encoded = self.text(name, needed).dictionary_encode()
        words = [unicodedata.normalize("NFKC", word).strip().lower() for word in encoded.dictionary.to_pylist()]
        return np.array(encoded.indices.fill_null(len(words))), [*words, ""]

    def switch(self, name: str) -> Flags:
        """True unless the row says otherwise."""
        if not self.has(name):
            return np.ones(len(self), np.bool_)
        column = self._column(name, pa.types.is_boolean, pa.types.is_integer, pa.types.is_floating, wanted="booleans")
        text = pc.utf8_lower(pc.utf8_trim_whitespace(column.cast(pa.string()))).fill_null("")
        found = lookup(text, pa.array([*_FALSE, *_TRUE, ""]))
        self.fault(found < 0, name + " must be true or false, not {!r}", text)
        return found >= len(_FALSE)

    def numbers(self, name: str, used: Flags, required: bool = True) -> Floats:
        """Finite numbers on the rows that use the column, and NaN elsewhere and where a fault is reported.

        Whatever unit a cell, a column of units or the header states, they are in the units of the tables.
        """
        if not used.any() or not (required or self.has(name)):
            return np.full(len(self), np.nan)
        column = self.stored(name)
        if pa.types.is_decimal(column.type):
            column = column.cast(pa.string())  # Arrow's direct cast can miss the nearest double
        elif column.type in (pa.float32(), pa.float16()) and name in _NEED_ALL_DIGITS:
            self.faults.warn(
                "single_precision",
                f"The column {name!r} of {self.label} is {column.type}: it keeps 7 digits at most.",
                source=self.name,
            )
        given, cells = flags(column.is_valid()), None
        try:
            values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            column = pc.utf8_trim_whitespace(column)
            given, cells = flags(pc.not_equal(column, "")), parse_cells(column)
            values = cells.number
        finite = np.isfinite(values)
        self.fault(used & given & ~finite, name + " must be a finite number, not {}", lambda i: self.shown(name, i))
        if required:
            self._require(name, used, ~given)
        values = np.where(used & finite, values, np.nan)
        return in_table_units(self, name, values, cells)

    def stored(self, name: str) -> Any:
        """A column of numbers or of text, as it was given."""
        return self._column(name, *_NUMERIC_TYPES, wanted="numbers")

    def header_unit(self, name: str) -> str:
        return self._units.get(name, "")

    def shown(self, name: str, i: int) -> str:
        """A cell, for a message."""
        value = self._columns[name][i].as_py()
        return repr(value[:80]) if isinstance(value, str) else str(value).replace("nan", "NaN")

    def given(self, name: str) -> Flags:
        """Which rows have anything in the column."""
        return flags(self._columns[name].is_valid()) if self.has(name) else np.zeros(len(self), np.bool_)
