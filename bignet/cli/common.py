"""Arguments and output that several commands share."""

import argparse
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bignet._errors import bad_input

if TYPE_CHECKING:
    from bignet._api.solution import Solution


def add_result_arguments(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument("--out", type=Path, required=required, metavar="RESULT", help="the result folder to make")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result of that name")
    parser.add_argument("--quiet", action="store_true", help="print only errors")


def add_units_argument(parser: argparse.ArgumentParser, default: str) -> None:
    text = f"of lengths (m, usft or ift), of angles (deg, dms or gon), or both, as usft,dms; default: {default}"
    parser.add_argument("--units", metavar="UNITS", help=text)


def workspace_beside(result: Path) -> Path:
    """Workers can reach the folder that a result goes to, and saving from there copies nothing."""
    return next(parent for parent in result.resolve().parents if parent.exists())


def parquet_rows(folders: list[Path]) -> int:
    """The observations in these folders that can be counted without reading them."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    rows = 0
    for folder in folders:
        with suppress(pa.ArrowException, OSError, ValueError):  # its reader will report that
            if (file := folder / "observations.parquet").is_file():
                rows += pq.read_metadata(file).num_rows
    return rows


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="FILE", help="write the whole table, as .parquet or .csv")
    parser.add_argument("--overwrite", action="store_true", help="replace that file")


def check_table_destination(arguments: argparse.Namespace) -> None:
    from bignet._files import check_new_file

    if arguments.out:
        if arguments.out.suffix.lower() not in (".parquet", ".csv"):
            raise bad_input(arguments.out, "the name must end in .parquet or .csv")
        check_new_file(arguments.out, arguments.overwrite)


def write_table(table: Any, arguments: argparse.Namespace) -> None:
    from bignet._files import new_file, write_parquet
    from bignet.formats.export.spreadsheet import write_csv

    if arguments.out:
        with new_file(arguments.out, arguments.overwrite) as draft:
            (write_csv if arguments.out.suffix.lower() == ".csv" else write_parquet)(table, draft)


def print_solution(solution: "Solution", out: Path) -> None:
    from bignet.formats.export.units import Units
    from bignet.report.changes import describe_changes
    from bignet.report.terminal import describe

    summary = solution.summary
    parts = [describe(solution._result)]
    if lineage := summary["lineage"]:
        changes = describe_changes(summary["update"], Units.of(summary["reference"]))
        parts += [f"Update        {len(lineage)} of {lineage[0]['parent']}\n{changes}"]
    print(*parts, f"Result: {out}", sep="\n\n")
