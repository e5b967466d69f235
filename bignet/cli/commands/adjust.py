"""`bignet adjust`."""

import argparse
from pathlib import Path
from typing import Any

from bignet.cli.common import add_result_arguments, print_solution, workspace_beside
from bignet.cli.flags import add_config_flag, add_flags, keywords
from bignet.cli.progress import progress_line
from bignet.options.commands import ADJUST


def register(commands: Any) -> None:
    parser = commands.add_parser("adjust", help="adjust a network", description="Adjust one or more inputs together.")
    parser.add_argument("inputs", nargs="*", type=Path, metavar="INPUT", help="a network's folder, or its files")
    add_result_arguments(parser)
    add_config_flag(parser)
    add_flags(parser, ADJUST)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    options, out = keywords(arguments, ADJUST), arguments.out
    with progress_line(arguments.quiet) as progress:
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
