"""A batch of input rows, and reading its columns as numbers in the units of the tables."""

import difflib
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Flags, Floats
from bignet.network.parsing.conversion import UNIT_COLUMNS, in_table_units
from bignet.network.parsing.text_batch import TextBatch
from bignet.network.parsing.units import ALLOWED, ANGLE, LENGTH, parse_cells
from bignet.network.parsing.vocabulary import column_name
from bignet.network.tables import flags

__all__ = ["Batch", "column_name"]

_NEED_ALL_DIGITS = ("lat", "lon", "value", "x", "y", "z", "dx", "dy", "dz", "easting", "northing")


def _likely_meant(name: str, absent: frozenset[str]) -> str | None:
    if name.startswith(("elev", "height", "alt")) and "orthometric_height" in absent:
        return "orthometric_height"
    return next(iter(difflib.get_close_matches(name, sorted(absent), 1, 0.75)), None)


class Batch(TextBatch):
    def warn_of_other_columns(self, known: frozenset[str]) -> None:
        known |= {column for name, column in UNIT_COLUMNS.items() if name in known}
        for name, column in self._columns.items():
            if (
                name not in known
                and not name.startswith(("__index_level", "__unused"))
                and column.null_count < len(column)
            ):
                meant = _likely_meant(name, known - self._columns.keys())
                hint = f" Did you mean {meant!r}?" if meant else ""
                self.faults.warn(
                    "ignored_column",
                    f"The column {name!r} of {self.label.split('/')[0]} is not known, and is ignored." + hint,
                    source=self.name,
                )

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
        if not required and (given & ~finite).any():
            given &= self.given(name)
        cause = name + " must be a finite number, not {}{}"
        self.fault(used & given & ~finite, cause, lambda i: self.shown(name, i), lambda i: self._unit_hint(name, i))
        if required:
            self.require(name, used, ~given)
        values = np.where(used & finite, values, np.nan)
        return in_table_units(self, name, values, cells)

    def _unit_hint(self, name: str, i: int) -> str:
        has_unit = re.fullmatch(r"'[-+\d.]+ ?[a-zA-Z ]{2,}'", self.shown(name, i))
        return f"; the units are {ALLOWED[LENGTH]}, and {ALLOWED[ANGLE]}" if has_unit else ""
