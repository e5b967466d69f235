"""Options in a TOML file. Its keys are the keywords, and its paths are relative to it."""

import difflib
import re
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from bignet._errors import Fault, InputError, bad_input
from bignet._notices import warn
from bignet._text import detect_encoding
from bignet.options.commands import IN_FILE
from bignet.options.declaration import Command
from bignet.options.kinds import PathLike

_LARGEST_BYTES = 1 << 26


class OptionsFile:
    """The file at `path`, or no options at all for None. `encoding` is for one that is not Unicode."""

    def __init__(self, path: PathLike | None, encoding: str | None) -> None:
        self.path = Path(path or "")
        self.text = None if path is None else _read_text(self.path, encoding)
        self.values = self._checked(self._parsed())

    def _parsed(self) -> dict[str, Any]:
        try:
            return tomllib.loads(self.text or "")
        except RecursionError:
            raise bad_input(self.path, "cannot be read as TOML: its brackets are nested too deeply") from None
        except ValueError as error:
            cause, line = str(error), re.search(r" \(at line (\d+), column \d+\)", str(error))
            row, cause = (int(line[1]), cause.replace(line[0], "")) if line else (None, cause)
            advice = "; write a Windows path in single quotes" if "\\" in cause or "hex" in cause else ""
            raise InputError([Fault(str(self.path), row, f"cannot be read as TOML: {cause}{advice}")]) from None

    def _checked(self, stated: dict[str, Any]) -> dict[str, Any]:
        faults, values = [], {}
        for key, value in stated.items():
            if key not in IN_FILE:
                close = difflib.get_close_matches(key.lower().replace("-", "_"), IN_FILE, 1, 0.75)
                hint = f"did you mean {close[0]!r}?" if close else f"the options are {', '.join(sorted(IN_FILE))}"
                faults.append(Fault(str(self.path), self._row(key), f"unknown option {key!r}; {hint}"))
            elif not (kind := IN_FILE[key].kind).suits_file(value):
                faults.append(Fault(str(self.path), self._row(key), f"{key} must be {kind.wanted}, not {value!r:.80}"))
            else:
                values[key] = kind.normalised(kind.from_file(value, self.path.parent), key)
        if faults:
            raise InputError(faults)
        return values

    def _row(self, key: str, occurrence: int = 1) -> int | None:
        """The line that sets a key, or that begins the so-manieth table of that name."""
        begins = re.compile(rf"\s*\[*\s*[\"']?{re.escape(key)}[\"']?\s*[=.\]]")
        rows = [row for row, line in enumerate((self.text or "").split("\n"), 1) if begins.match(line)]
        return rows[min(occurrence, len(rows)) - 1] if rows else None

    def under(self, given: dict[str, Any], command: Command) -> dict[str, Any]:
        """The file's options for a command, with those that were given besides."""
        found = {name: value for name, value in self.values.items() if name in command.options}
        for name, value in given.items():
            if value is not None:
                kind = command.options[name].kind
                found[name] = kind.joined(found[name], kind.normalised(value, name)) if name in found else value
        return found

    def warn_of_unused(self, command: Command, other: str, known: Collection[str] = ()) -> None:
        """Of the options that are not this command's, and not `known` to hold already."""
        for key, value in self.values.items():
            if key not in command.options and key not in known and value:
                text = f"The option {key} of {self.path.name} is for {other}, and is ignored here."
                warn("unused_option", text, source=self.path, row=self._row(key))

    @contextmanager
    def blamed(self, given: dict[str, Any]) -> Iterator[None]:
        """A fault that the engine finds in an option gets the file and row that it came from."""
        try:
            yield
        except InputError as error:
            error.faults = tuple(self._placed(fault, given) for fault in error.faults)
            raise

    def _placed(self, fault: Fault, given: dict[str, Any]) -> Fault:
        model = re.fullmatch(r"weight model (\d+)", fault.source)
        key, number = ("weights", int(model[1])) if model else (fault.source, 1)
        if key not in self.values or (number > len(self.values[key]) if model else given.get(key) is not None):
            return fault
        return replace(fault, source=str(self.path), row=self._row(key, number), cause=f"{fault.source}: {fault.cause}")


def _read_text(path: Path, encoding: str | None) -> str:
    try:
        if path.stat().st_size > _LARGEST_BYTES:
            raise bad_input(path, "is too large to be a file of options")
        text = path.read_text(encoding=detect_encoding(path, encoding or _own_encoding(path)))
    except OSError as error:
        raise bad_input(path, f"cannot be read: {error.strerror or error}") from error
    return text.removeprefix("\ufeff")


def _own_encoding(path: Path) -> str | None:
    """The file may state the encoding of the job's text files, of which it is one."""
    with suppress(ValueError, RecursionError):
        stated = tomllib.loads(path.read_text(encoding="latin-1")).get("encoding")
        return stated if isinstance(stated, str) else None
    return None
