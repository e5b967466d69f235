"""`bignet export`."""

import argparse
import csv
import sys
from pathlib import Path
from typing import Any

from bignet._errors import one_line
from bignet.cli.common import add_units_argument
from bignet.cli.progress import progress_line


def register(commands: Any) -> None:
    text = "write a result for other programs"
    formats = (
        "CSV (.csv), a workbook (.xlsx), GeoPackage (.gpkg), SINEX (.snx), DNA stations (.stn), a prior (.parquet), "
        "DynAdjust's listings (.adj, .xyz, .apu, .cor) or DynaML stations (.xml)"
    )
    parser = commands.add_parser("export", help=text, description=f"Write a result as {formats}.")
    parser.add_argument("result", type=Path, metavar="RESULT", help="a result folder")
    parser.add_argument("--out", type=Path, required=True, action="append", metavar="FILE",
                        help="its ending chooses the format; repeatable")  # fmt: skip
    parser.add_argument("--stations", type=_ids, action="extend", metavar="ID,ID,...",
                        help="only these; put an id that has a comma in double quotes; repeatable")  # fmt: skip
    parser.add_argument("--crs", help="of the coordinates, such as EPSG:25832, EPSG:25832+7837, or utm for each "
                        "station's own zone; default: the result's own")  # fmt: skip
    add_units_argument(parser, "in a workbook those of the input, and in CSV m,deg")
    parser.add_argument("--epoch", metavar="DATE", help="carry the stations of a moving result to this date")
    parser.add_argument("--observations", action="store_true", help="in CSV, the observations and not the stations")
    parser.add_argument("--overwrite", action="store_true", help="replace a file of that name")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    parser.set_defaults(run=run)


def _ids(text: str) -> list[str]:
    return [name for row in csv.reader(text.splitlines(), skipinitialspace=True) for name in row if name]


def run(arguments: argparse.Namespace) -> None:
    with progress_line(arguments.quiet) as progress:
        progress("Starting")
        from bignet._api.exporting import check_export, export
        from bignet._api.solution import load

        options = {name: getattr(arguments, name) for name in ("crs", "observations", "overwrite", "units", "epoch")}
        paths = list(dict.fromkeys(arguments.out))
        for path in paths:
            check_export(path, **options)
        progress("Reading the result")
        solution = load(arguments.result)
        warnings: list[str] = []
        for path in paths:
            progress(f"Writing {path}")
            warnings += export(solution, path, stations=arguments.stations, **options)
    for warning in dict.fromkeys(warnings):
        print(f"Warning: {one_line(warning)}", file=sys.stderr)
    if not arguments.quiet:
        print(*(one_line(f"Wrote {path}") for path in paths), sep="\n")
