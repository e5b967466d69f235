"""`bignet report`."""

import argparse
from pathlib import Path
from typing import Any

from bignet._errors import printable
from bignet.cli.common import add_units_argument
from bignet.cli.progress import progress_line


def register(commands: Any) -> None:
    text = "one HTML file with the verdict, a map, statistics and tables"
    parser = commands.add_parser("report", help=f"write {text}", description=f"Write {text}, or a listing to print.")
    parser.add_argument("result", type=Path, metavar="RESULT")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the file to write, ending in .html")
    parser.add_argument("--listing", action="store_true", help="every figure, to print and file; .html or .txt")
    add_units_argument(parser, "those of the input")
    parser.add_argument("--title", metavar="TEXT", help="the heading; default: the result's name")
    parser.add_argument("--overwrite", action="store_true", help="replace a file of that name")
    parser.add_argument("--quiet", action="store_true", help="print only errors")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    with progress_line(arguments.quiet) as progress:
        progress("Reading the result")
        from bignet._api.reporting import check_destination, write_report
        from bignet._api.solution import load

        options = {name: getattr(arguments, name) for name in ("overwrite", "listing", "units")}
        check_destination(arguments.out, **options)
        solution = load(arguments.result)
        progress("Writing the report")
        title = arguments.title or arguments.result.resolve().name
        write_report(solution, arguments.out, title=title, **options)
    if not arguments.quiet:
        name = "Listing" if arguments.listing else "Report"
        print(printable(f"{name}: {arguments.out} ({max(arguments.out.stat().st_size / 1e6, 0.1):.1f} MB)"))
