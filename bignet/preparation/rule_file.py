"""The small text files that steer the steps: in DynAdjust's fixed columns, or CSV."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import dropwhile
from pathlib import Path

import numpy as np

from bignet._errors import Fault, InputError, bad_input, some
from bignet._notices import warn
from bignet._text import detect_encoding

NAME_WIDTH = 20
STATION = ("station", "id", "site", "name", "code")

Rows = list[tuple[int, list[str]]]  # the fields of each line, with its number


def _plain(heading: str) -> str:
    return re.sub(r"[\s_-]+", "_", heading.lower())


class RuleFile:
    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        try:
            text = path.read_text(encoding=detect_encoding(path, encoding)).removeprefix("\ufeff")
        except OSError as error:
            raise bad_input(path, f"cannot be read: {error.strerror or error}") from error
        lines = [(row, line.rstrip()) for row, line in enumerate(text.split("\n"), 1) if line.strip()]
        if not lines:
            raise bad_input(path, "is empty")
        header = lines[0][1].upper()
        self.dna_kind = "".join(header.split()[2:3]) if header.startswith("!#=DNA") else None
        self.lines = [(row, line) for row, line in lines if not line.startswith(("*", "!#=", "# ", "sep="))]
        for row, line in self.lines:
            if re.search(r"[\x00-\x08\x0b-\x1f]", line):
                raise self.error(row, "has a control character")

    def error(self, row: int | None, cause: str) -> InputError:
        return InputError([Fault(str(self.path), row, cause)])

    def is_dna(self, kind: str) -> bool:
        if self.dna_kind not in (None, kind):
            raise self.error(1, f"its header says that it is a {self.dna_kind} file, and a {kind} file is needed")
        return self.dna_kind == kind

    @property
    def delimiter(self) -> str | None:
        """That of the first line, or else of most lines, as under a title."""
        divided = [line for _, line in self.lines if re.search("[,;\t]", line)]
        if not divided or (divided[0] != self.lines[0][1] and 2 * len(divided) < len(self.lines)):
            return None
        return max(",;\t", key=divided[0].count)

    def fixed(self, widths: Sequence[int], lines: Sequence[tuple[int, str]] | None = None) -> Rows:
        """The last field takes the rest of its line."""
        rows, edges = [], np.cumsum([0, *widths]).tolist()
        for row, line in self.lines if lines is None else lines:
            if "\t" in line:
                raise self.error(row, "its fields stand in fixed columns, so use spaces and no tabs")
            fields = [line[a:b].strip() for a, b in zip(edges, [*edges[1:-1], None], strict=False)]
            for k, edge in enumerate(edges[1:-1]):
                is_cut = len(line) > edge and " " not in line[edge - 1 : edge + 1]
                if is_cut and len(fields[k]) < widths[k] and len(fields[k + 1]) < widths[k + 1]:
                    raise self.error(row, f"its fields stand in fixed columns, and one runs on past column {edge}")
            rows.append((row, fields))
        return rows

    def cells(self) -> Rows:
        def split(row: int, line: str) -> list[str]:
            try:
                return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
            except csv.Error as error:
                raise self.error(row, f"cannot be read as CSV: {error}") from None

        delimiter = self.delimiter or ","
        return [(row, cells) for row, line in self.lines if any(cells := split(row, line))]

    def columns(self, names: Mapping[str, Sequence[str]], optional: Sequence[str] = ()) -> Rows | None:
        """Of CSV, in the order of `names`, which gives the spellings of each. None if the header lacks one."""
        rows = self._below_title()
        header = [_plain(cell) for cell in rows[0][1]] if rows else []
        place = {name: next((header.index(w) for w in words if w in header), None) for name, words in names.items()}
        if any(at is None for name, at in place.items() if name not in optional):
            return None
        for row, cells in rows:
            if any(cells[len(header) :]):
                raise self.error(row, f"has {len(cells)} fields, and the header has {len(header)}")
        return [
            (row, ["" if at is None or at >= len(cells) else cells[at] for at in place.values()])
            for row, cells in rows[1:]
        ]

    def warn_of_other_columns(self, names: Mapping[str, Sequence[str]]) -> None:
        """Where columns are optional, a misspelt one would otherwise pass for absent."""
        known = {word for words in names.values() for word in words}
        if others := [cell for cell in self._below_title()[0][1] if cell and _plain(cell) not in known]:
            text = (
                f"{self.path.name} has columns that are not read: {some(others)}. Those read are {some(list(names))}."
            )
            warn("ignored_column", text, source=self.path, count=len(others))

    def _below_title(self) -> Rows:
        return list(dropwhile(lambda row: sum(map(bool, row[1])) < 2, self.cells()))

    def amount(self, row: int, text: str, what: str, blank: float) -> float:
        """A number that is not negative."""
        try:
            value = float(text.replace(",", ".")) if text else blank
        except ValueError:
            value = -1.0
        if text and not 0 <= value < np.inf:
            raise self.error(row, f"{what} must be a number that is not negative, not {text!r}")
        return value

    def pairs(self, first: Sequence[str], second: Sequence[str]) -> Iterator[tuple[int, str, str]]:
        """Two names on each line of CSV, with or without a header."""
        rows = self.columns({"first": first, "second": second})
        for row, cells in self.cells() if rows is None else rows:
            if len(cells) < 2 or not all(cells[:2]) or any(cells[2:]):
                raise self.error(row, f"needs two names, in the columns {first[0]} and {second[0]}")
            yield row, cells[0], cells[1]
