"""`bignet between`."""

import argparse
from pathlib import Path
from typing import Any

from bignet._errors import bad_input
from bignet.cli.common import add_table_arguments, check_table_destination, write_table


def register(commands: Any) -> None:
    text = "the distance, azimuth, height difference and relative error ellipse of pairs of stations"
    parser = commands.add_parser("between", help=text, description=f"Show {text}, observed or not.")
    parser.add_argument("result", type=Path, metavar="RESULT")
    parser.add_argument(
        "stations", nargs="*", metavar="FROM TO", help="pairs; with --out, all connected ones by default"
    )
    add_table_arguments(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from bignet._api.solution import load
    from bignet.formats.export.units import Units
    from bignet.report.terminal import describe_pairs

    names = arguments.stations
    if len(names) % 2:
        raise bad_input("FROM TO", f"{names[-1]!r} has no partner")
    if not names and not arguments.out:
        raise bad_input("FROM TO", "name pairs of stations, or give --out for all that are connected")
    check_table_destination(arguments)
    solution = load(arguments.result)
    units = Units.of(solution.summary["reference"])
    table = solution.between(list(zip(names[::2], names[1::2], strict=True)) or None)
    write_table(table, arguments)
    print(f"Wrote {len(table):,} pairs to {arguments.out}" if arguments.out else describe_pairs(table, units))
