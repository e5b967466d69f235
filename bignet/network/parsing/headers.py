"""Which table a header belongs to, and which of bignet's columns each of its names stands for."""

import difflib
import re
from collections.abc import Sequence
from typing import NamedTuple

from bignet._errors import bad_input, some
from bignet.network.faults import Faults
from bignet.network.kinds import CODE
from bignet.network.parsing import covariances, observations, stations
from bignet.network.parsing.conventions import Conventions
from bignet.network.parsing.conversion import UNIT_COLUMNS
from bignet.network.parsing.field_book import FIELD_BOOK_COLUMNS
from bignet.network.parsing.units import UNITS
from bignet.network.parsing.vocabulary import (
    BARE_DISTANCES,
    FACES,
    MEASURES,
    OBSERVATION_NAMES,
    SIGMA_WORDS,
    STATION_NAMES,
    column_name,
    plain,
    split_header,
    type_named,
)

COLUMNS = {
    "stations": stations.COLUMNS,
    "observations": observations.COLUMNS | set(UNIT_COLUMNS.values()) | FIELD_BOOK_COLUMNS,
    "covariances": covariances.COLUMNS,
}
KNOWN = frozenset().union(*COLUMNS.values())
NUMERIC = stations.NUMERIC_COLUMNS | observations.NUMERIC_COLUMNS | covariances.NUMERIC_COLUMNS | FIELD_BOOK_COLUMNS
EXPECTED = (
    "stations have id with lat, lon, h or easting, northing, orthometric_height, and fix; "
    "observations have type, from, to, value and sigma. Other names are mapped under [columns] in the --config file"
)

# A usual name is not taken for a column where bignet's own names already give the same thing.
_RIVALS = {
    "easting": ("lat", "x"),
    "northing": ("lat", "x"),
    "orthometric_height": ("h", "z"),
    "h": ("x",),
    "fixed": ("fix",),
}


class Naming(NamedTuple):
    """How to understand a header. `table` is None until it is known."""

    conventions: Conventions
    table: str | None = None

    def names(self, headers: Sequence[str]) -> list[str]:
        """Each header in bignet's words, with its unit. One that is not understood stays as it is."""
        return _Header(headers, self.table or self.table_of(headers), self.conventions).names

    def reported(self, headers: Sequence[str], source: str, label: str, faults: Faults) -> list[str]:
        """The same, with a warning that lists the guesses."""
        header = _Header(headers, self.table or self.table_of(headers), self.conventions)
        label = label.split("/")[0]
        if header.guesses:
            text = ", ".join(f"{name.strip()!r} as {meant}" for name, meant in header.guesses)
            faults.warn("guessed_column", f"Columns of {label} are read by their usual meaning: {text}.", source=source)
        if header.capital_h:
            other = "h" if header.capital_h == stations.ORTHOMETRIC else stations.ORTHOMETRIC
            faults.warn(
                "guessed_column",
                f"The column 'H' of {label} is ambiguous, and is read as the {_HEIGHTS[header.capital_h]} height. "
                f"Name it {header.capital_h} to confirm that, or {other} if it is {_HEIGHTS[other]}.",
                source=source,
            )
        for cause in header.doubts:
            faults.add(source, None, cause)
        return header.names

    def table_of(self, headers: Sequence[str]) -> str:
        given = set(map(column_name, headers))
        if given & {"from", "to"}:
            return "observations"
        if given & {"first", "second", "covariance"}:
            return "covariances"
        found = set(map(column_name, _Header(headers, "observations", self.conventions).names))
        return "observations" if "to" in found or {"type", "value"} <= found else "stations"


_HEIGHTS = {"h": "ellipsoidal", stations.ORTHOMETRIC: "orthometric"}


def check_conventions(conventions: Conventions) -> None:
    for option, mapping, known in (("columns", conventions.columns, KNOWN), ("types", conventions.types, set(CODE))):
        for name, meant in mapping.items():
            word = column_name(meant) if option == "columns" else meant
            if word not in known and (meant or option == "types"):
                close = difflib.get_close_matches(word, sorted(known), 1, 0.75)
                hint = (
                    f"did you mean {close[0]!r}?" if close else "your name goes on the left, and bignet's on the right"
                )
                raise bad_input(option, f"{name!r} is mapped to {meant!r}, which bignet does not know; {hint}")


def not_understood(rows: Sequence[Sequence[str]]) -> str:
    """Why none of these rows is a header, with the names of the likeliest."""
    names = max(([cell.strip()[:40] for cell in row if re.search(r"^\D", cell.strip())] for row in rows), key=len)
    return f"The names found are: {some(names) or 'none'}. Expected: {EXPECTED}"


class _Header:
    """In order: the user's mapping, bignet's own names, and the usual names for what is still lacking."""

    def __init__(self, headers: Sequence[str], table: str, conventions: Conventions) -> None:
        self.names, self._headers, self._types = list(headers), headers, conventions.types
        self.guesses: list[tuple[str, str]] = []
        self.doubts: list[str] = []
        self.capital_h = ""
        self._taken: set[str] = set()
        self._open: dict[int, tuple[str, str]] = {}  # the name and unit of each column that is not yet understood
        for k, header in enumerate(headers):
            name, unit = split_header(header)
            meant = _mapped(header, conventions)
            if meant is not None and (not meant or column_name(meant) in COLUMNS[table]):
                self._name(k, column_name(meant) or f"__unused_{k}", split_header(meant)[1] or unit)
            elif name in COLUMNS[table] and not (table == "stations" and _as_written(header) == "H"):
                self._taken.add(name)
            elif name:
                self._open[k] = _with_trailing_unit(name, unit)
        if table == "stations":
            self._stations()
        elif table == "observations":
            self._observations()
        self.guesses.sort(key=lambda guess: headers.index(guess[0]))

    def _name(self, k: int, name: str, unit: str) -> None:
        self.names[k] = f"{name} ({unit})" if unit else name
        self._taken.add(name)
        self._open.pop(k, None)

    def _guess(self, k: int, name: str | None) -> None:
        if name and not self._taken & {name, *_RIVALS.get(name, ())}:
            self.guesses.append((self._headers[k], name))
            self._name(k, name, self._open[k][1])

    def _guess_all(self, usual: dict[str, str], own: frozenset[str], but: Sequence[str] = ()) -> None:
        """Where two names could be one column, that which is listed first for it wins."""
        rank = {word: k for k, word in enumerate(usual)}
        for k, (name, _) in sorted(self._open.items(), key=lambda item: rank.get(plain(item[1][0]), -1)):
            if plain(name) not in but:
                self._guess(k, name if name in own else usual.get(plain(name)))

    def _stations(self) -> None:
        for k in [k for k in self._open if _as_written(self._headers[k]) == "H"]:
            # Where LAT has its capital too, that of H says nothing.
            beside = any(column_name(header) == "lat" and _as_written(header)[0] == "L" for header in self._headers)
            orthometric = "h" in self._taken or not (beside or self._taken & {stations.ORTHOMETRIC, "z"})
            self.capital_h = stations.ORTHOMETRIC if orthometric else "h"
            self._name(k, self.capital_h, self._open[k][1])
        self._guess_all(STATION_NAMES, COLUMNS["stations"], but=("n", "height"))
        on_grid, doubtful = "easting" in self._taken, {plain(name): k for k, (name, _) in self._open.items()}
        if on_grid and "n" in doubtful:  # elsewhere N may be the geoid height
            self._guess(doubtful["n"], "northing")
        if "lat" not in self._taken and "height" in doubtful:  # beside a latitude it may well be ellipsoidal
            self._guess(doubtful["height"], stations.ORTHOMETRIC)
        if on_grid and "z" in self._taken and not self._taken & {"x", "h", stations.ORTHOMETRIC}:
            k = [column_name(name) for name in self.names].index("z")
            self._open[k] = split_header(self.names[k])
            self._guess(k, stations.ORTHOMETRIC)

    def _observations(self) -> None:
        self._guess_all(OBSERVATION_NAMES, COLUMNS["observations"], but=("sd",))
        if "type" in self._taken or "value" in self._taken:
            self._guess_all(OBSERVATION_NAMES, frozenset())
            return
        for k, (name, _) in list(self._open.items()):
            self._guess(k, self._measure(name))
        measured = {name.rstrip("_12") for name in self._taken} & set(MEASURES)
        for k, (name, _) in list(self._open.items()):
            if plain(name) in BARE_DISTANCES and measured == {"level"}:
                self._guess(k, "length")
            elif plain(name) in BARE_DISTANCES and not any(each.endswith("distance") for each in measured):
                self.doubts.append(
                    f"the column {self._headers[k].strip()!r} does not say which distance it holds; "
                    "name it slope_distance, horizontal_distance or grid_distance"
                )
        guessed_sd = any(plain(column_name(header)) == "sd" for header, _ in self.guesses)
        if guessed_sd and len(measured) == 2 and "level" in measured and not any("sigma" in n for n in self._taken):
            self.doubts.append("the column 'SD' may be a slope_distance or a sigma; give it one of these names")

    def _measure(self, name: str) -> str | None:
        """A column of a field book: a type, a type on one face, or the sigma of a type."""

        def measure(word: str) -> str | None:
            kind = type_named(word, self._types, "back" in self._taken)
            return kind if kind in MEASURES else None

        key = plain(name)
        if found := measure(key):
            return found
        for word in SIGMA_WORDS:
            if found := measure(key.removeprefix(word)) or measure(key.removesuffix(word)):
                return f"sigma_{found}"
        for end, face in FACES.items():
            if end != "d" and (found := measure(key.removesuffix(end))):  # VD is a vertical distance
                return f"{found}_{face}"
        return None


def _as_written(header: str) -> str:
    return re.sub(r"[(\[].*", "", header).strip().removeprefix("#").strip()


def _mapped(header: str, conventions: Conventions) -> str | None:
    """The letter case counts only where the mapping tells two names apart by it, or for H and h."""
    for key in (header.strip(), _as_written(header)):
        if key in conventions.columns:
            return conventions.columns[key]
    keys = {plain(header), plain(_as_written(header))} - {"h"}
    return next((meant for name, meant in conventions.columns.items() if plain(name) in keys), None)


def _with_trailing_unit(name: str, unit: str) -> tuple[str, str]:
    """As in 'length_km' and 'Elev ft'."""
    start, _, end = name.rpartition("_")
    is_unit = start and not unit and end in UNITS and end not in ("1", "g", "-")
    return (column_name(start), end) if is_unit else (name, unit)
