"""`bignet convert`."""

import argparse
from pathlib import Path
from typing import Any

from bignet._errors import printable
from bignet._notices import gathering
from bignet.cli.flags import add_config_flag, add_flags, reading_keywords
from bignet.cli.progress import progress_line
from bignet.options.commands import READ


def register(commands: Any) -> None:
    text = "check one or more inputs, and write them as one network"
    parser = commands.add_parser("convert", help=text, description=text.capitalize() + ".")
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="a network's folder, or its files")
    parser.add_argument("--out", type=Path, required=True, metavar="NETWORK",
                        help="the folder to make; or NAME.stn for DNA files, NAME.xml for DynaML")  # fmt: skip
    parser.add_argument("--to", choices=("parquet", "csv", "dna", "dynaml"), help="default: by the ending, or parquet")
    parser.add_argument("--quiet", action="store_true", help="print only errors")
    add_config_flag(parser, "a job's TOML file, of which only the reading options are used")
    add_flags(parser, READ)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    with progress_line(arguments.quiet) as progress, gathering() as notices:
        progress("Reading the network")
        from bignet._api.network import gather
        from bignet.formats.saving import check_destination, save_network

        check_destination(arguments.out, arguments.to)
        tables = gather(arguments.inputs, complete=False, **reading_keywords(arguments))._tables
        progress("Writing the network")
        saved = save_network(tables, arguments.out, arguments.to)
    if not arguments.quiet:
        for warning in notices.warnings:
            print(f"Warning: {printable(warning)}")
        print(f"Wrote {tables.describe()} to {', '.join(map(str, saved))}")
