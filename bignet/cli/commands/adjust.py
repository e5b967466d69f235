"""`bignet adjust`."""

import argparse
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from bignet._memory import taking_memory
from bignet.cli.common import add_result_arguments, parquet_rows, print_solution, workspace_beside
from bignet.cli.flags import add_config_flag, add_flags, keywords
from bignet.cli.progress import progress_line
from bignet.options.commands import ADJUST

# For a row of observations, a little less than a national network needs, without and with --robust.
_BYTES_A_ROW, _BYTES_A_ROW_IN_A_SEARCH = 1100, 1400


def register(commands: Any) -> None:
    parser = commands.add_parser("adjust", help="adjust a network", description="Adjust one or more inputs together.")
    parser.add_argument("inputs", nargs="*", type=Path, metavar="INPUT", help="a network's folder, or its files")
    add_result_arguments(parser)
    add_config_flag(parser)
    add_flags(parser, ADJUST)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    options, out = keywords(arguments, ADJUST), arguments.out
    may_be_in_blocks = arguments.config or options.keys() & {"blocks", "scheduler"}  # then this process stays small
    a_row = _BYTES_A_ROW_IN_A_SEARCH if options.get("robust") else _BYTES_A_ROW
    with ExitStack() as stack:
        with taking_memory(0 if may_be_in_blocks else a_row * parquet_rows(arguments.inputs)):
            progress = stack.enter_context(progress_line(arguments.quiet))
            progress("Starting")
            from bignet._api.adjusting import adjust
            from bignet._spool import spooling
            from bignet.storage.folder import check_destination

        check_destination(out, arguments.overwrite)
        options |= {"config": arguments.config, "workspace": workspace_beside(out), "progress": progress}
        with spooling(out) as written:
            solution = adjust(arguments.inputs or None, **options)
            progress("Writing the result")
            written()
            solution.save(out, overwrite=arguments.overwrite)
    if not arguments.quiet:
        print_solution(solution, out)
