"""`bignet loops`."""

import argparse
from pathlib import Path
from typing import Any

from bignet.cli.flags import add_config_flag, add_flags, reading_keywords
from bignet.cli.progress import progress_line
from bignet.options.commands import READ


def register(commands: Any) -> None:
    text = "check levelling and baseline loops against their tolerances, before adjusting"
    parser = commands.add_parser("loops", help=text, description=text.capitalize() + ".")
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="a network's folder, or its files")
    parser.add_argument("--out", type=Path, metavar="FILE", help="write every loop to a .csv or .parquet file")
    parser.add_argument("--overwrite", action="store_true", help="replace a file of that name")
    parser.add_argument("--quiet", action="store_true", help="print only errors")
    parser.add_argument("--significance", type=float, metavar="P",
                        help="of each loop's test; default: 0.001, and less in a large network")  # fmt: skip
    parser.add_argument("--level-tolerance", type=float, metavar="MM",
                        help="allow MM times the root of the km, instead of testing by the sigmas")  # fmt: skip
    parser.add_argument("--baseline-tolerance", type=float, nargs=2, metavar=("MM", "PPM"),
                        help="allow MM plus PPM of the length, instead of testing by the covariances")  # fmt: skip
    add_config_flag(parser, "a job's TOML file, of which only the reading options are used")
    add_flags(parser, READ)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    with progress_line(arguments.quiet) as progress:
        progress("Reading the network")
        from bignet._api.loops import loops
        from bignet._api.network import gather
        from bignet.formats.export.units import Units
        from bignet.formats.table_file import check_table_file, write_table_file
        from bignet.report.loops import describe_loops

        if arguments.out:
            check_table_file(arguments.out, arguments.overwrite)
        network = gather(arguments.inputs, complete=False, **reading_keywords(arguments))
        progress("Closing loops")
        options = {name: getattr(arguments, name) for name in ("significance", "level_tolerance", "baseline_tolerance")}
        found = loops(network, **options)
        if arguments.out:
            write_table_file(found.loops, arguments.out, arguments.overwrite)
    if not arguments.quiet:
        units = Units.of(network._tables.reference)
        print(describe_loops(found, units) + (f"\n\nLoops: {arguments.out}" if arguments.out else ""))
