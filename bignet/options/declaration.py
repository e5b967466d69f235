"""How an option is declared: as a field of a record, with its default, its kind of value and its help.

    @dataclass(frozen=True)
    class Cleaning(Record):
        robust: bool = option(False, SWITCH, "find blunders and set them aside")

That gives the keyword `robust`, the flag `--robust` and the key `robust` of the TOML file to every command that takes
the record.
"""

import inspect
import json
from collections.abc import Mapping
from dataclasses import MISSING, asdict, field, fields
from functools import cache
from typing import Any, ClassVar, NamedTuple, Self

from bignet.options.kinds import Kind


class Option(NamedTuple):
    name: str
    default: Any
    kind: Kind
    help: str
    metavar: str | None
    flag: str | None  # None for an option that only Python and the file can give
    annotation: Any


def option(default: Any, kind: Kind, help: str, metavar: str | None = None, flag: str | None = "") -> Any:
    """A field of a `Record`. Its flag follows from its name, unless `flag` gives another or is None."""
    return field(default=default, metadata={"option": (kind, help, metavar, flag)})


class Record:
    """The base of frozen dataclasses of options. Each value is brought to the one form that its kind has."""

    heading: ClassVar[str] = "options"  # in --help

    def __post_init__(self) -> None:
        for each in self.options():
            value = getattr(self, each.name)
            value = each.default if value is None else value
            if value is not None or each.kind.fills_none:
                value = each.kind.normalised(value, each.name)
            object.__setattr__(self, each.name, value)

    @classmethod
    @cache
    def options(cls) -> tuple[Option, ...]:
        found = []
        for each in fields(cls):  # type: ignore[arg-type]
            if "option" in each.metadata and each.default is not MISSING:
                kind, help, metavar, flag = each.metadata["option"]
                flag = "--" + each.name.replace("_", "-") if flag == "" else flag
                found.append(Option(each.name, each.default, kind, help, metavar, flag, each.type))
        return tuple(found)

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """From those of the given options that are this record's."""
        return cls(**{each.name: given[each.name] for each in cls.options() if each.name in given})

    def as_json(self) -> dict[str, Any]:
        return asdict(self)  # type: ignore[call-overload]

    def stated(self) -> list[str]:
        """The names of the options that are not at their default."""
        plain = type(self)()
        return [each.name for each in self.options() if getattr(self, each.name) != getattr(plain, each.name)]


class Command:
    """The options of a command or function."""

    def __init__(self, *records: type[Record]) -> None:
        self.records = records
        self.options = {each.name: each for record in records for each in record.options()}

    def check_keywords(self, given: Mapping[str, Any], function: str) -> None:
        if unknown := [name for name in given if name not in self.options]:
            raise TypeError(f"{function}() got an unexpected keyword argument {unknown[0]!r}")

    def in_words(self, given: Mapping[str, Any], *omitted: type[Record]) -> dict[str, str]:
        """The options that are not at their default, for the listing. Long lists are cut short."""
        records = [record.of(given) for record in self.records if record not in omitted]
        texts = {
            name: json.dumps(getattr(each, name), default=str, ensure_ascii=False)
            for each in records
            for name in each.stated()
        }
        return {name: text if len(text) <= 1000 else text[:1000] + "..." for name, text in texts.items()}

    def describe(self, function: Any) -> None:
        """Show these options in the signature and the docstring of a function that takes them as `**options`."""
        signature = inspect.signature(function)
        own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
        options = [each for each in self.options.values() if each.name not in signature.parameters]
        keywords = [
            inspect.Parameter(
                each.name, inspect.Parameter.KEYWORD_ONLY, default=each.default, annotation=each.annotation
            )
            for each in options
        ]
        function.__signature__ = signature.replace(parameters=own + keywords)
        lines = [f"- `{each.name}`: {each.help}." for each in options]
        function.__doc__ = "\n".join([inspect.cleandoc(function.__doc__ or ""), "", *lines])
