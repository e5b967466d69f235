"""Tidying the cells of a CSV file. A column that is already clean is only looked at once, as bytes."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._jit import Flags
from bignet.network.tables import flags

# What a spreadsheet would run. Apostrophes may lead, so that guarding can be undone.
FORMULA = r"^('*(?:\s*[=+\-@\x{ff1d}\x{ff0b}\x{ff0d}\x{ff20}]|[\t\r\n]))"

AMBIGUOUS = "{} is {!r}, which may have decimals or thousands; save the file without thousands separators"

_PLAIN_TEXT = bytes(set(range(33, 127)) - set(b"\"'"))
_PLAIN_NUMBER = b"0123456789+-.eE"
_PADDING = "".join(map(chr, [*range(33), 0x85, 0xA0, *range(0x2000, 0x200C), 0x200E, 0x202F, 0x3000, 0xFEFF]))
_WIDE = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: 0x2D, 0x2009: 0x20, 0x2019: 0x27}
_FIXED_SPACE = "[\u00a0\u202f]"
_NO_VALUE = pa.array(["NA", "NULL", "\\N"])
_UNIT = r"\s*[a-zA-Z]*$"


def raw_bytes(column: pa.StringArray) -> bytes:
    if not len(column) or column.buffers()[2] is None:
        return b""
    start = np.frombuffer(column.buffers()[1], np.int32)[column.offset :]
    content: bytes = column.buffers()[2][int(start[0]) : int(start[len(column)])].to_pybytes()
    return content


def tidy(column: pa.StringArray) -> pa.StringArray:
    """Without the padding, quoting and spelling of accents that depend on what saved the file. Empty is null."""
    odd = raw_bytes(column).translate(None, _PLAIN_TEXT)
    if not odd:
        return column
    if b'"' in odd:  # Arrow sees no quotes after a space. ="007" is how Excel is told to keep the zeros.
        column = pc.replace_substring_regex(column, r'^(?: +|=)"([^"]*)" *$', r"\1")
    column = pc.utf8_trim(column, _PADDING)
    if b"'" in odd:
        column = pc.replace_substring_regex(column, "^'" + FORMULA[1:], r"\1")
    if not odd.isascii():
        column = pc.replace_substring_regex(column, _FIXED_SPACE, " ")
        if not unicodedata.is_normalized("NFC", raw_bytes(column).decode()):
            column = _mapped(column, lambda text: unicodedata.normalize("NFC", text))
    return pc.if_else(pc.equal(column, ""), None, column)


def _mapped(column: pa.StringArray, change: Callable[[str], str]) -> pa.StringArray:
    encoded = column.dictionary_encode()
    return pa.array(map(change, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)


def _matches(column: pa.StringArray, pattern: str) -> Flags:
    return flags(pc.match_substring_regex(column, pattern))


def _either(mark: str) -> str:
    """Numbers such as 1,234, whose mark may be decimal or may group thousands."""
    return rf"^[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}{_UNIT}"


class DecimalMark:
    """Most numbers show their own decimal mark. For 1,234 and 1.234 it is that of most others in the file."""

    def __init__(self, delimiter: str) -> None:
        self._delimiter = delimiter
        self.mark = ""

    def as_points(self, columns: list[pa.StringArray]) -> list[tuple[pa.StringArray, Flags]]:
        """Each column with decimal points and no grouping, and which of its cells are ambiguous."""
        odd = [raw_bytes(column).translate(None, _PLAIN_NUMBER) for column in columns]
        columns = [_narrow(column, own) for column, own in zip(columns, odd, strict=True)]
        commas = [b"," in own or not own.isascii() for own in odd]
        self.mark = self.mark or self._detect(columns if any(commas) else [column[:1000] for column in columns])
        mark = self.mark or ("," if self._delimiter == ";" and any(b"," in own for own in odd) else ".")
        found = []
        for column, own, comma in zip(columns, odd, commas, strict=True):
            ambiguous = np.zeros(len(column), np.bool_)
            if comma if mark == "." else b"." in raw_bytes(column):
                ambiguous = _matches(column, _either("," if mark == "." else "."))
            if own.strip(b",") or (comma and (mark == "." or b"." in raw_bytes(column))):
                column = _ungrouped(column)
            found.append((pc.replace_substring(column, ",", ".") if comma else column, ambiguous))
        return found

    def _detect(self, columns: list[pa.StringArray]) -> str:
        def count(mark: str) -> int:
            shown = rf"^[^{mark}]*[{mark}][^.,]*$"
            return sum(int((_matches(own, shown) & ~_matches(own, _either(mark))).sum()) for own in columns)

        commas, points = count(","), count(".")
        return "," if commas > points else "." if points else ""


def _narrow(column: pa.StringArray, odd: bytes) -> pa.StringArray:
    if b"N" in odd:
        column = pc.if_else(pc.is_in(column, _NO_VALUE), None, column)
    if not odd.isascii() and re.search("[\uff01-\uff5e\u2212\u2009\u2019]", odd.decode(errors="ignore")):
        column = _mapped(column, lambda text: text.translate(_WIDE))
    return column


def _ungrouped(column: pa.StringArray) -> pa.StringArray:
    """Only whole groups of three digits count, and a point or comma groups only before the other one."""
    for separator, decimals in ((",", r"\.\d*"), (".", r",\d*"), (" '", r"([.,]\d*)?")):
        grouped = _matches(column, rf"^[+-]?[1-9]\d{{0,2}}([{separator}]\d{{3}})+{decimals}{_UNIT}")
        if grouped.any():
            column = pc.if_else(grouped, pc.replace_substring_regex(column, f"[{separator}]", ""), column)
    return column
