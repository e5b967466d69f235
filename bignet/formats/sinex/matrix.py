"""The lines of a SINEX matrix: a row, a column and up to three values from that column on."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from bignet._errors import Fault, InputError
from bignet._jit import Flags, Floats, Ints
from bignet.network.tables import flags

MOST_PARAMETERS = 99_999  # an index has five digits
LARGEST_DENSE = 15_000
LARGEST_NUMBER = 1e60  # so that no product overflows

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
# Fortran writes 0.1D-03, and drops the letter before an exponent of three digits.
_FORTRAN = r"([\d.])(?:[dD]|([+-]\d\d\d)$)"
_is_number = re.compile(_NUMBER, re.ASCII).match
_INDEX_WIDTH, _VALUE_WIDTH = 12, 22


def fortran_number(text: str) -> float:
    """NaN if it is none."""
    if not _is_number(text):
        text = re.sub(_FORTRAN, r"\1E\2", text)
    value = float(text) if len(text) < 64 and _is_number(text) else np.nan
    return value if abs(value) < LARGEST_NUMBER else np.nan


class Triangle:
    """Half of a symmetric matrix. `content` is COVA, CORR or INFO."""

    def __init__(self, source: str, row: int, title: list[str]) -> None:
        self._source, self.row = source, row
        self._side = next((word for word in title if word in ("L", "U")), "")
        self.content = next((word for word in title if word in ("COVA", "CORR", "INFO")), "")
        if not self.content:
            raise self._error(row, "the title of the matrix must end with L or U, and COVA, CORR or INFO")
        self._parts: list[tuple[Ints, Ints, Floats]] = []
        self.entries = 0

    def _error(self, row: int, cause: str) -> InputError:
        return InputError([Fault(self._source, row, cause)])

    def add(self, first_row: int, text: str) -> None:
        padded = pc.ascii_rtrim_whitespace(pc.split_pattern(pa.array([text]), "\n").flatten())
        lines = pc.ascii_ltrim_whitespace(padded)
        kept = np.flatnonzero(flags(pc.not_equal(lines, "")) & ~flags(pc.starts_with(lines, "*")))
        if not len(kept):
            return
        words = pc.ascii_split_whitespace(lines.take(kept))
        start, numbers = words.offsets.to_numpy(), _numbers(words.flatten())
        count = np.diff(start) - 2

        def check(bad: Flags, cause: str) -> None:
            if bad.any():
                raise self._error(first_row + int(kept[bad.argmax()]), cause)

        check((count < 1) | (count > 3), "a line of a matrix must hold a row, a column and one to three values")
        check(np.logical_or.reduceat(~(abs(numbers) < LARGEST_NUMBER), start[:-1]), "this is not a line of numbers")
        index = numbers[start[:-1, None] + np.arange(2)]
        check(((index % 1 != 0) | (index < 1) | (index > MOST_PARAMETERS)).any(1), "the row or column is no index")
        given = np.arange(3) < count[:, None]
        values = np.zeros(given.shape)
        values[given] = numbers[(start[:-1, None] + np.arange(2, 5))[given]]
        _restore_blank_fields(padded.take(kept), count, values)
        row, column = index[:, :1].astype(np.int32), index[:, 1:].astype(np.int32) + np.arange(3, dtype=np.int32)
        used = values != 0
        if self._side:
            beyond = column > row if self._side == "L" else column < row
            check((used & beyond).any(1), f"a value lies outside the triangle ({self._side}) that the title names")
        self._parts.append((np.maximum(row, column)[used], np.minimum(row, column)[used], values[used]))
        self.entries += len(self._parts[-1][2])
        if self.entries > LARGEST_DENSE * (LARGEST_DENSE + 1) // 2:
            raise self._error(self.row, f"the matrix is larger than a full one of {LARGEST_DENSE:,} parameters")

    def symmetric(self, indices: Ints) -> Any:
        """The sparse matrix of the parameters with these indices, with correlations turned into covariances."""
        place = np.full(MOST_PARAMETERS + 3, -1, np.int32)
        place[indices] = np.arange(len(indices))
        row, column, values = map(np.concatenate, zip(*self._parts, strict=True))
        for index in (row, column):
            if (unknown := place[index] < 0).any():
                raise self._error(self.row, f"the matrix names parameter {index[unknown][0]}, which is not listed")
        row, column, diagonal = place[row], place[column], row == column
        if (values[diagonal] < 0).any():
            raise self._error(self.row, "the matrix has a negative value on its diagonal")
        if self.content == "CORR":  # standard deviations stand on the diagonal
            if (abs(values[~diagonal]) > 1 + 1e-9).any():
                raise self._error(self.row, "the matrix has a correlation beyond ±1")
            sigma = np.zeros(len(indices))
            sigma[row[diagonal]] = values[diagonal]
            values = np.where(diagonal, 1, values) * sigma[row] * sigma[column]
        values[diagonal] /= 2
        half = scipy.sparse.csr_array((values, (row, column)), shape=(len(indices),) * 2)
        if half.nnz < len(values):
            raise self._error(self.row, "the matrix states an element twice")
        return half + half.T


def _numbers(words: pa.Array) -> Floats:
    try:
        return words.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        words = pc.replace_substring_regex(words, _FORTRAN, r"\1E\2")
        words = pc.if_else(pc.match_substring_regex(words, _NUMBER), words, None)
        return words.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _restore_blank_fields(lines: pa.Array, count: Ints, values: Floats) -> None:
    """In fixed columns a blank field is a zero, so the values after it belong further right."""
    width = pc.binary_length(lines).to_numpy()
    for k in np.flatnonzero((count < 3) & (width >= _INDEX_WIDTH + _VALUE_WIDTH * (count + 1))):
        line = lines[k].as_py()
        filled = [bool(line[_INDEX_WIDTH + _VALUE_WIDTH * j :][:_VALUE_WIDTH].strip()) for j in range(3)]
        if sum(filled) == count[k]:
            stated, values[k] = values[k, : count[k]].copy(), 0
            values[k, filled] = stated
