"""Records of fixed columns, read as Fortran reads them."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from bignet._text import detect_encoding, marked_encoding
from bignet.network.faults import Faults

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)", re.ASCII)
_A_RECORD = re.compile(r"\*\*|(AA|BB|C[ACDHPZ]|DD|EE|GG|H[CD]|II|MM|NL|PP|QQ|RR|SS|V[SV])[^,;\t|]*$")
_SURELY_A = re.compile(r"CC.{8}[ \d]{3}\d|DD[123]|MM[0-3]|VVHU|VS[ \d.]{16}|BB[ A-Z]{0,7}$")
_B_RECORD = re.compile(r".{6}\*[A-Z\d]{2}\*")
_G_SESSION = re.compile(r"B(19|20)\d\d[ \d]{8}")
_G_VECTOR = re.compile(r"[CF][ \d]{8}[-+ \d.]{48}")


def file_letter(head: bytes) -> str | None:
    """A, B or G, if these are the first bytes of such a file."""
    lines = head.decode(marked_encoding(head) or "latin-1", "ignore").splitlines()
    lines = [line for line in lines[:200] if line.strip()]

    def count(pattern: re.Pattern[str]) -> int:
        return sum(bool(pattern.match(line)) for line in lines)

    if count(_B_RECORD) > len(lines) / 2:
        return "B"
    if count(_G_SESSION) and count(_G_VECTOR):
        return "G"
    return "A" if count(_A_RECORD) > len(lines) / 2 and count(_SURELY_A) else None


class Card:
    """One line. Columns count from 1 and include their last, as the format's documents give them."""

    def __init__(self, source: str, line: int, text: str, faults: Faults) -> None:
        self.source, self.line, self.whole, self.faults = source, line, text, faults

    def fault(self, cause: str, kind: str = "") -> None:
        self.faults.add(self.source, self.line, cause, kind)

    def text(self, first: int, last: int | None = None) -> str:
        return self.whole[first - 1 : last or first].strip()

    def number(self, name: str, first: int, last: int, decimals: int = 0, padded: bool = False) -> float:
        """NaN if blank. Without a point, its last digits are `decimals`. If `padded`, trailing blanks are zeros."""
        field = self.whole[first - 1 : last].ljust(last - first + 1).lstrip()
        if not field:
            return math.nan
        digits = field.rstrip().ljust(len(field) * padded, "0")
        if not _NUMBER.fullmatch(digits):
            self.fault(f"{name} in columns {first} to {last} is {field.strip()!r}, which is not a number", "number")
            return math.nan
        return float(digits) if "." in digits else int(digits) / float(10**decimals)

    def required(self, name: str, first: int, last: int, decimals: int = 0, padded: bool = False) -> float:
        if not self.text(first, last):
            self.fault(f"{name} in columns {first} to {last} is blank", "blank")
        return self.number(name, first, last, decimals, padded)

    def serial(self, first: int) -> int:
        """A station's serial number, or -1."""
        value = self.required("the station serial number", first, first + 3)
        return int(value) if value >= 0 and value.is_integer() else -1

    def position(self, blank_is_west: bool) -> tuple[float, float]:
        """The latitude and longitude of columns 45 to 69, in degrees."""
        return self._angle("latitude", 45, 46, "NS", False), self._angle("longitude", 57, 59, "EW", blank_is_west)

    def _angle(self, name: str, first: int, last: int, sides: str, blank_is_negative: bool) -> float:
        if not self.text(first, last + 9):
            return math.nan
        degrees, minutes = self.required(name, first, last), self.required(name, last + 1, last + 2)
        seconds, side = self.required(name, last + 3, last + 9, 5, padded=True), self.text(last + 10)
        if min(degrees, minutes, seconds) < 0 or minutes >= 60 or seconds > 60 or side not in sides:
            self.fault(
                f"the {name} {self.text(first, last + 10)!r} is not degrees, minutes, seconds and a side", "angle"
            )
        negative = side == sides[1] or (not side and blank_is_negative)
        return (degrees + minutes / 60 + seconds / 3600) * (-1 if negative else 1)


def cards(path: Path, faults: Faults, encoding: str | None) -> Iterator[Card]:
    with path.open(encoding=detect_encoding(path, encoding)) as file:
        for line, text in enumerate(file, 1):
            card = Card(str(path), line, text.rstrip("\n\x1a"), faults)
            if "\t" in card.whole.rstrip() and not text.startswith("**"):
                card.fault("has a tab, so its columns cannot be counted")
            elif card.whole.strip():
                yield card
