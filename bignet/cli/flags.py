"""Flags from the declared options, and keywords from the flags."""

import argparse
from pathlib import Path
from typing import Any

from bignet.options.commands import READ
from bignet.options.declaration import Command


def add_flags(parser: argparse.ArgumentParser, command: Command) -> None:
    groups: dict[str, Any] = {}
    for record in command.records:
        if record.heading not in groups:
            groups[record.heading] = parser.add_argument_group(record.heading)
        for each in record.options():
            if each.flag:
                repeatable = "; repeatable" if each.kind.argument.get("action") == "append" else ""
                shown: dict[str, Any] = {"metavar": each.metavar} if each.metavar else {}
                text = each.help.replace("%", "%%") + repeatable
                groups[record.heading].add_argument(
                    each.flag, dest=each.name, default=None, help=text, **shown, **each.kind.argument
                )


def add_config_flag(parser: argparse.ArgumentParser, text: str = "options and weight models in TOML") -> None:
    parser.add_argument("--config", type=Path, metavar="FILE", help=text)


def reading_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """For a command that only reads: its flags, over the reading options of the job's file."""
    from bignet.options.file import OptionsFile

    given = keywords(arguments, READ)
    return OptionsFile(arguments.config, given.get("encoding")).under(given, READ)


def keywords(arguments: argparse.Namespace, command: Command) -> dict[str, Any]:
    """Of the flags that were given."""
    return {
        name: each.kind.from_flag(value, each.flag)
        for name, each in command.options.items()
        if each.flag and (value := getattr(arguments, name)) is not None
    }
