"""A batch of input rows, and reading its columns as text whatever type they were stored in."""

import unicodedata
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import some
from bignet._jit import Flags, Ints
from bignet.network.faults import Faults
from bignet.network.parsing.conventions import Usage
from bignet.network.parsing.vocabulary import split_header, type_named
from bignet.network.tables import flags, lookup, repeated

_FALSE, _TRUE = ("false", "no", "0", "f", "n"), ("true", "yes", "1", "t", "y")
_NAN = pa.array(["nan", "NaN", "NAN"])  # as pandas and NumPy write an empty cell
_NUMERIC_TYPES = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal


class TextBatch:
    """Rows of one input table. `row` numbers them as a person would find them in the file called `name`."""

    def __init__(self, name: str, row: Ints, records: pa.RecordBatch, faults: Faults, label: str = "") -> None:
        self.name, self.faults = name, faults
        self.label = label or name  # the part of the name that stays the same when the folder moves
        self.row = row.astype(np.int32)
        self.source = repeated(name, len(row))
        self.usage = Usage()
        self.reading = ""  # the column of a field book that these rows were taken from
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

    def part(self, rows: Ints, renamed: Mapping[str, str], added: Mapping[str, pa.Array], reading: str) -> Self:
        """Some rows. `renamed` has the column to take for each new name."""
        columns = {f"{new} ({self._units[old]})": self._columns[old] for new, old in renamed.items()} | dict(added)
        part = type(self)(self.name, self.row[rows], pa.record_batch(columns).take(rows), self.faults, self.label)
        part.usage, part.reading, part._twice = self.usage, reading, self._twice
        return part

    @property
    def names(self) -> list[str]:
        return list(self._columns)

    @cached_property
    def written_types(self) -> tuple[Ints, list[str]]:
        return self.words("type")

    @cached_property
    def types(self) -> tuple[Ints, list[str]]:
        """As `words`, with bignet's name for each type that it knows by another."""
        (codes, words), own = self.written_types, self.usage.conventions.types
        return codes, [type_named(word, own, self.has("back")) or word for word in words]

    def has(self, name: str) -> bool:
        return name in self._columns

    def fault(self, bad: Flags, cause: str, *details: Any) -> None:
        self.faults.rows(self, bad, cause, *details)

    def require(self, name: str, needed: Flags, blank: Flags) -> None:
        if self.has(name):
            self.fault(needed & blank, f"{name} is empty")
        elif needed.any():
            cause = f"the column {name!r} is missing"
            found = f"The columns found are {some(self.names)}; others are mapped under [columns] in the --config file"
            self.faults.add(self.name, None, f"{cause}; row {self.row[needed.argmax()]} needs it. {found}", cause)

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
        """Whole numbers count as their digits. Empty text is null, and so is NaN where none is needed."""
        column = self._column(name, *_NUMERIC_TYPES, *[pa.types.is_boolean] * name.startswith("fix"), wanted="text")
        if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
            try:  # pandas turns integers with gaps into floats
                column = pc.if_else(column.is_null(nan_is_null=True), None, column).cast(pa.int64())
            except pa.ArrowException:
                self.faults.add(self.name, None, f"the column {name!r} must hold text, not fractions")
        text = column.cast(pa.string())
        empty = pc.equal(text, "")
        if text.null_count < len(text) and name != "from" and (needed is None or not needed.all()):
            empty = pc.or_(empty, pc.and_(pc.is_in(text, _NAN), True if needed is None else pa.array(~needed)))
        if pc.any(empty).as_py():
            text = pc.if_else(empty, None, text)
        if needed is not None:
            self.require(name, needed, flags(text.is_null()))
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
        found = lookup(text, pa.array([*_FALSE, *_TRUE, "", "nan"]))
        self.fault(found < 0, name + " must be true or false, not {!r}", text)
        return found >= len(_FALSE)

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
        """Which rows have anything in the column. NaN counts as nothing."""
        if not self.has(name):
            return np.zeros(len(self), np.bool_)
        column = self._columns[name]
        if "string" in str(column.type):
            text = pc.utf8_lower(pc.utf8_trim_whitespace(self.stored(name).cast(pa.string())))
            return flags(pc.and_(pc.not_equal(text, ""), pc.not_equal(text, "nan")))
        return ~flags(column.is_null(nan_is_null=True))
