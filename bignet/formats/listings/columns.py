"""Numbers and names in fixed columns, for many lines at a time."""

from collections.abc import Callable, Sequence
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bignet._jit import Floats, Ints, in_parallel, kernel, thread_count

_LINES_AT_ONCE = 1 << 14
_ZERO, _MINUS, _SPACE = b"0- "
_EXPONENTS = np.frombuffer("".join(f"e{power:+03d}" for power in range(-99, 100)).encode(), np.uint8).reshape(-1, 4)

Letters = NDArray[np.uint8]


class Sheet:
    """Lines of equal length. Each call fills the next field from its right; `rows` keeps that to some lines."""

    def __init__(self, count: int, width: int) -> None:
        self.letters: Letters = np.full((count, width), _SPACE, np.uint8)
        self.at = 0

    def skip(self, width: int) -> None:
        self.at += width

    def text(self, letters: bytes | Letters, width: int = 1) -> None:
        """The same for all lines, or one letter for each."""
        own = np.frombuffer(letters, np.uint8) if isinstance(letters, bytes) else letters[:, None]
        self.at += max(width, own.shape[-1])
        self.letters[:, self.at - own.shape[-1] : self.at] = own

    def fixed(self, values: Floats, width: int, decimals: int = 4) -> None:
        self._put(np.rint(values * 10.0**decimals), values, width, "0." + "0" * decimals if decimals else "0")

    def packed(self, degrees: Floats, width: int, decimals: int) -> None:
        """DDD.MMSSsss, with so many decimals of a second."""
        self._put(_sexagesimal(degrees, decimals), degrees, width, "0.0000" + "0" * decimals)

    def spaced(self, degrees: Floats, width: int, decimals: int, rows: Ints | None = None) -> None:
        """DDD MM SS.sss. With `rows`, it takes the place of the last field in those."""
        if rows is not None:
            self.at -= width
            self.letters[rows, self.at : self.at + width] = _SPACE
        pattern = "0 00 00" + ("." + "0" * decimals if decimals else "")
        self._put(_sexagesimal(degrees, decimals), degrees, width, pattern, rows)

    def scientific(self, values: Floats, width: int) -> None:
        """With ten digits."""
        values = np.where(abs(values) < 1e-90, 0.0, values)
        power = np.floor(np.log10(np.where(abs(values) > 0, abs(values), 1.0)))
        power += abs(np.rint(values * 10.0 ** (9 - power))) >= 1e10
        self._put(np.rint(values * 10.0 ** (9 - power)), values, width - 4, "0." + "0" * 9)
        self.letters[:, self.at : self.at + 4] = _EXPONENTS[np.clip(power, -99, 99).astype(int) + 99]
        self.letters[np.isnan(values), self.at : self.at + 4] = _SPACE
        self.at += 4

    def _put(self, digits: Floats, values: Floats, width: int, pattern: str, rows: Ints | None = None) -> None:
        rows = np.arange(len(values)) if rows is None else rows
        unfit = np.zeros(len(values), np.bool_)
        _write(digits, np.frombuffer(pattern.encode(), np.uint8), self.letters, rows, self.at, width, unfit)
        for value in np.unique(values[unfit]) if unfit.any() else ():  # too large for its field, or NaN
            same = unfit & ((values == value) | (np.isnan(values) & np.isnan(value)))
            text = f"{value:{width}.{max(width - 8, 0)}e}"[-width:]
            self.letters[rows[same], self.at : self.at + width] = np.frombuffer(text.encode(), np.uint8)
        self.at += width

    def strings(self) -> pa.StringArray:
        count, width = self.letters.shape
        offsets = np.arange(count + 1, dtype=np.int32) * np.int32(width)
        return pa.StringArray.from_buffers(count, pa.py_buffer(offsets), pa.py_buffer(self.letters))


def _sexagesimal(degrees: Floats, decimals: int) -> Floats:
    """The digits of degrees, minutes and seconds as one whole number. Rounding comes first, so none is 60."""
    second = 10.0**decimals
    minutes, seconds = np.divmod(np.rint(abs(degrees) * 3600 * second), 60 * second)
    whole, minutes = np.divmod(minutes, 60)
    digits: Floats = np.sign(degrees) * ((whole * 100 + minutes) * 100 * second + seconds)
    return digits


@kernel
def _write(digits: Floats, pattern: Any, letters: Any, rows: Ints, first: int, width: int, unfit: Any) -> None:
    """Each 0 of the pattern takes a digit, and the others go before it. The field's first column stays blank."""
    ten = np.uint64(10)
    for i in range(len(digits)):
        if not abs(digits[i]) < 1e18:
            unfit[i] = True
            continue
        line, rest, at = letters[rows[i]], np.uint64(abs(digits[i])), first + width - 1
        for k in range(len(pattern) - 1, -1, -1):
            line[at] = pattern[k]
            if pattern[k] == _ZERO:
                line[at] += rest % ten
                rest //= ten
            at -= 1
        while rest > 0 and at > first:
            line[at] = np.uint64(_ZERO) + rest % ten
            rest //= ten
            at -= 1
        unfit[i] = rest > 0 or (digits[i] < 0 and at <= first)
        if digits[i] < 0:
            line[at] = _MINUS


def padded(texts: pa.StringArray, width: int) -> pa.StringArray:
    return pc.utf8_rpad(texts, width)


def write_lines(file: BinaryIO, count: int, lines: Callable[[slice], Sequence[pa.Array | str]]) -> None:
    """`lines` gives the pieces of some of the `count` lines, end to end. Only a few thousand are held at once."""

    def joined(first: int) -> Any:
        text = pc.binary_join_element_wise(*lines(slice(first, min(first + _LINES_AT_ONCE, count))), "")
        return text.buffers()[2][: np.frombuffer(text.buffers()[1], np.int32)[len(text)]]

    firsts, step = range(0, count, _LINES_AT_ONCE), 4 * thread_count()
    for at in range(0, len(firsts), step):
        file.writelines(in_parallel(joined, firsts[at : at + step]))
