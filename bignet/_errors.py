"""The errors that bignet raises on purpose, the notices that they carry, and wording for messages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Notice:
    """Something that the user should know. A warning says what was assumed or ignored; a finding is a likely mistake.

    `kind` is a fixed name for programs to test, and `count` the number of cases. The others say what it concerns, where
    that is known: the file and its row, and the ids of stations and observations.
    """

    kind: str
    text: str
    level: Literal["warning", "finding"] = "warning"
    count: int = 1
    source: str | None = None
    row: int | None = None
    stations: Sequence[str] = ()
    observations: Sequence[str] = ()

    def __post_init__(self) -> None:
        plain: dict[str, Any] = {
            "stations": tuple(self.stations),
            "observations": tuple(self.observations),
            "count": int(self.count),
        }
        plain |= {"source": self.source and str(self.source), "row": self.row and int(self.row)}
        vars(self).update(plain)  # paths and NumPy's numbers would not go into JSON

    def __str__(self) -> str:
        return f"Warning: {self.text}" if self.level == "warning" else self.text

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"stations": list(self.stations), "observations": list(self.observations)}


class BignetError(Exception):
    """The base of every error that bignet raises on purpose.

    `notices` are those gathered before it, which often explain it. Its text is its `message`, and then these.
    """

    notices: tuple[Notice, ...] = ()

    @property
    def message(self) -> str:
        return super().__str__()

    def __str__(self) -> str:
        return "\n".join([self.message, *map(str, self.notices)])


@dataclass(frozen=True)
class Fault:
    """One thing wrong with the input. `row` counts from 1, and in a CSV file includes the header."""

    source: str
    row: int | None
    cause: str

    def __str__(self) -> str:
        return f"{self.source}{'' if self.row is None else f', row {self.row}'}: {self.cause}"


class InputError(BignetError):
    """Bad input. `faults` holds the first few of each kind, and `count` says how many there are in all."""

    def __init__(self, faults: Sequence[Fault], count: int = 0) -> None:
        super().__init__(faults, count)
        self.faults = tuple(faults)
        self.count = max(count, len(faults))

    @property
    def message(self) -> str:
        if self.count == 1:
            return str(self.faults[0])
        lines = [f"{self.count:,} faults in the input:", *map(str, self.faults)]
        if self.count > len(self.faults):
            lines.append(f"and {self.count - len(self.faults):,} more of the same kinds")
        return "\n  ".join(lines)


class StorageError(BignetError):
    """A folder cannot be written, or a stored result cannot be opened."""


class AdjustmentError(BignetError):
    """The network has no usable solution. `stations` and `observations` hold the ids concerned."""

    def __init__(self, message: str, stations: Sequence[str] = (), observations: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.stations = tuple(stations)
        self.observations = tuple(observations)


class SingularError(AdjustmentError):
    """The observations and held components do not determine some stations."""


class LooseError(SingularError):
    """It is the `stations` themselves that are not determined, so the rest may be solved without them."""


class ConvergenceError(AdjustmentError):
    """The iteration did not settle."""


def bad_input(source: object, cause: str) -> InputError:
    """An error for one fault that belongs to no row."""
    return InputError([Fault(str(source), None, cause)])


def some(names: Sequence[str], limit: int = 10) -> str:
    """'A, B, C and 12 more', for a message."""
    shown = one_line(", ".join(names[:limit]))
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit:,} more"


def counted(count: int, noun: str) -> str:
    """'1 station' or '1,200 stations'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(text: str) -> str:
    """Users' text without the control characters that a terminal would obey."""
    return "".join(letter if letter.isprintable() or letter == "\n" else repr(letter)[1:-1] for letter in text)


def one_line(text: str) -> str:
    """As `printable`, and with no line break either, so that an id cannot pass for a line of its own."""
    return printable(text).replace("\n", "\\n")
