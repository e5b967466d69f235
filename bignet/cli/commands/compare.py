"""`bignet compare`."""

import argparse
from pathlib import Path
from typing import Any

from bignet.cli.common import add_table_arguments, check_table_destination, write_table


def register(commands: Any) -> None:
    text = "the shifts of stations from one result to another, and their significance"
    parser = commands.add_parser("compare", help=text, description=f"Show {text}.")
    parser.add_argument("results", nargs=2, type=Path, metavar="RESULT")
    parser.add_argument("--relation", choices=("auto", "independent", "nested"), default="auto",
                        help="nested: one has all the observations of the other; default: auto")  # fmt: skip
    add_table_arguments(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from bignet._api.solution import load
    from bignet.formats.export.units import Units
    from bignet.report.changes import describe_comparison

    check_table_destination(arguments)
    first, second = map(load, arguments.results)
    comparison = first.compare(second, relation=arguments.relation)
    write_table(comparison.stations, arguments)
    print(describe_comparison(comparison.stations, comparison.summary, Units.of(first.summary["reference"])))
