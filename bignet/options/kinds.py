"""The kinds of value that options have, each as a keyword, a flag and a key of the TOML file."""

import argparse
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any

from bignet._errors import bad_input

PathLike = str | os.PathLike[str]
Components = Sequence[str] | Mapping[str, str]  # ids, or the letters of 'enu' for each


class Kind:
    """One value, which Python may give in any form that the engine then checks."""

    fills_none = False  # None stands for an empty collection

    def __init__(self, wanted: str, *types: type, **argument: Any) -> None:
        """`wanted` describes the `types` that the file may have. `argument` goes to argparse's `add_argument`."""
        self.wanted, self.types, self.argument = wanted, types, argument

    def normalised(self, value: Any, name: str) -> Any:
        """The one form of the value that the engine sees."""
        return value

    def from_flag(self, value: Any, flag: str) -> Any:
        """The keyword's value, from what argparse gives."""
        return value

    def suits_file(self, value: Any) -> bool:
        return type(value) in self.types

    def from_file(self, value: Any, folder: Path) -> Any:
        """The keyword's value. Paths are relative to the file's folder."""
        return value

    def joined(self, in_file: Any, given: Any) -> Any:
        """Both normalised. What is given adds to a collection of the file, and replaces any other value."""
        if isinstance(given, list):
            return in_file + given
        return in_file | given if isinstance(given, dict) and isinstance(in_file, dict) else given


class Converted(Kind):
    """A switch or a number: of the first of its types."""

    def normalised(self, value: Any, name: str) -> Any:
        try:
            return self.types[0](value)
        except (TypeError, ValueError, OverflowError):
            raise bad_input(name, f"must be {self.wanted}, not {value!r}") from None


class Choice(Kind):
    def __init__(self, *choices: str) -> None:
        super().__init__(f"one of {', '.join(choices)}", str, choices=choices)

    def suits_file(self, value: Any) -> bool:
        return value in self.argument["choices"]

    def normalised(self, value: Any, name: str) -> Any:
        if value not in self.argument["choices"]:
            raise bad_input(name, f"must be {self.wanted}")
        return value


class File(Kind):
    def from_file(self, value: str, folder: Path) -> Path:
        return folder / value


def _all_text(values: Any) -> bool:
    return isinstance(values, str) or (isinstance(values, list) and all(isinstance(each, str) for each in values))


class Names(Kind):
    def suits_file(self, value: Any) -> bool:
        return _all_text(value)

    def normalised(self, value: Any, name: str) -> list[Any]:
        return [value] if isinstance(value, str) else [str(each) for each in value]


class Files(Names):
    def normalised(self, value: Any, name: str) -> list[Any]:
        return [Path(value)] if isinstance(value, str | os.PathLike) else [Path(each) for each in value]

    def from_file(self, value: Any, folder: Path) -> list[Path]:
        return [folder / each for each in self.normalised(value, "")]


class StationComponents(Kind):
    """Ids, or the letters of 'enu' for each."""

    def suits_file(self, value: Any) -> bool:
        return _all_text(list(value.values()) if isinstance(value, dict) else value)

    def normalised(self, value: Any, name: str) -> dict[str, str]:
        if isinstance(value, Mapping):
            return {str(station): letters for station, letters in value.items()}
        return dict.fromkeys(NAMES.normalised(value, name), "enu")

    def from_flag(self, value: list[str], flag: str) -> dict[str, str]:
        found: dict[str, str] = {}
        for text in value:
            station, _, letters = text.rpartition("=")
            if not (station and letters and set(letters.lower()) <= set("enu")):
                station, letters = text, "enu"
            found[station] = found.get(station, "") + letters.lower()
        return found


class Table(Kind):
    fills_none = True

    def normalised(self, value: Any, name: str) -> dict[str, Any]:
        if value is not None and not isinstance(value, Mapping):
            raise bad_input(name, f"must be {self.wanted}")
        return {str(key): own for key, own in (value or {}).items()}


class NumbersByName(Table):
    def suits_file(self, value: Any) -> bool:
        return isinstance(value, dict) and all(type(each) in (int, float) for each in value.values())

    def from_flag(self, value: list[tuple[str, float]], flag: str) -> dict[str, float]:
        if len(dict(value)) < len(value):
            raise bad_input(flag, "one name is given twice")
        return dict(value)


class TextByName(Table):
    def suits_file(self, value: Any) -> bool:
        return isinstance(value, dict) and all(isinstance(each, str) for each in value.values())

    def normalised(self, value: Any, name: str) -> dict[str, str]:
        if not self.suits_file(found := super().normalised(value, name)):
            raise bad_input(name, f"must be {self.wanted}")
        return found


class WordsByName(Table):
    def suits_file(self, value: Any) -> bool:
        return isinstance(value, dict) and all(map(_all_text, value.values()))

    def normalised(self, value: Any, name: str) -> dict[str, list[str]]:
        return {key: NAMES.normalised(words, name) for key, words in super().normalised(value, name).items()}

    def from_flag(self, value: list[str], flag: str) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for text in value:
            key, _, words = text.rpartition("=")
            if not key:
                raise bad_input(flag, f"{text!r} is not GROUP=WHAT, as in edm=scale,zero")
            found.setdefault(key, []).extend(words.split(","))
        return found


class TableList(Kind):
    def suits_file(self, value: Any) -> bool:
        return isinstance(value, list) and all(isinstance(each, dict) for each in value)

    def normalised(self, value: Any, name: str) -> list[dict[str, Any]]:
        if isinstance(value, Mapping) or not all(isinstance(each, Mapping) for each in value):
            raise bad_input(name, f"give {self.wanted}")
        return [dict(each) for each in value]


def _named_number(text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    with suppress(ValueError):
        if name:
            return name, float(number)
    raise argparse.ArgumentTypeError(f"{text!r} is not NAME=NUMBER")


def _count_or_text(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


SWITCH = Converted("true or false", bool, action="store_true")
NUMBER = Converted("a number", float, int, type=float)
WHOLE = Converted("a whole number", int, type=int)
TEXT = Kind("text in quotes", str)
CODE_OR_TEXT = Kind("text in quotes, or a code", str, int)
COUNT_OR_TEXT = Kind("a whole number, or text in quotes", int, str, type=_count_or_text)
DATE = Kind("a date or a decimal year", str, float, int, date)
FILE = File("a file's name in quotes", str, type=Path)
FILES = Files("a list of files' names in quotes", action="append", type=Path)
NAMES = Names("a list of ids, each as text in quotes", action="append")
COMPONENTS = StationComponents('a list of ids as text in quotes, or a table such as { A = "u" }', action="append")
NUMBERS_BY_NAME = NumbersByName("a table of numbers, such as { edm = 2.0 }", action="append", type=_named_number)
TEXT_BY_NAME = TextByName('a table of text in quotes, such as { Pkt = "id" }')
WORDS_BY_NAME = WordsByName('a table of text in quotes, such as { edm = ["scale", "zero"] }', action="append")
