"""`bignet update`."""

import argparse
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from bignet._errors import bad_input, printable
from bignet._memory import reserve_heap, taking_memory
from bignet.cli.common import add_result_arguments, parquet_rows, print_solution, workspace_beside
from bignet.cli.flags import add_config_flag, add_flags, keywords
from bignet.cli.progress import progress_line
from bignet.options.commands import READ, UPDATE, WHAT_IF

_LARGE_CAMPAIGN = 2000  # observations, which the stored factor seldom serves
_BYTES_A_ROW = 550  # of the result's observations, to factor again


def register(commands: Any) -> None:
    text = "Make a new result from an old one, campaigns and changes. The old result stays as it is."
    parser = commands.add_parser("update", help="update a result with campaigns and changes", description=text)
    parser.add_argument("result", type=Path, metavar="RESULT")
    parser.add_argument("campaigns", nargs="*", type=Path, metavar="CAMPAIGN", help="a network with what is new")
    add_result_arguments(parser, required=False)
    add_config_flag(parser)
    parser.add_argument("--what-if", action="store_true", help="show the effect, and write nothing")
    parser.add_argument("--first-order", action="store_true", help="as --what-if, to first order")
    parser.add_argument("--no-free", action="store_true", help="end a free datum, as when stations are now held")
    add_flags(parser, UPDATE)
    parser.set_defaults(run=run)


def _options(arguments: argparse.Namespace, is_trial: bool) -> dict[str, Any]:
    options = keywords(arguments, UPDATE)
    if arguments.free and arguments.no_free:
        raise bad_input("--no-free", "it contradicts --free")
    if arguments.free:  # over all stations, unless some are named
        options.setdefault("datum", [])
    if arguments.no_free:
        options["free"] = False
    if not arguments.campaigns and (unused := [name for name in (*READ.options, "plan", "replace") if name in options]):
        raise bad_input("--" + unused[0].replace("_", "-"), "it applies to a campaign, and none is given")
    if is_trial:
        options.pop("quick", None)
        if options.keys() - WHAT_IF.options:
            raise bad_input("--what-if", "it does not look for blunders or variance components")
    shared = arguments.out or (arguments.scheduler and arguments.result)
    return options | {"config": arguments.config, "workspace": workspace_beside(shared) if shared else None}


def run(arguments: argparse.Namespace) -> None:
    is_trial, out = arguments.what_if or arguments.first_order, arguments.out
    if is_trial == (out is not None):
        raise bad_input("--out", "a what-if writes no result" if is_trial else "it is required, except with --what-if")
    if out and (arguments.result.resolve() in (out.resolve(), *out.resolve().parents)):
        raise bad_input("--out", "an update never touches the result that it starts from; choose another folder")
    options, campaign = _options(arguments, is_trial), arguments.campaigns or None
    from bignet._seals import read_ahead

    if rows := parquet_rows([arguments.result]):
        reserve_heap()
    will_factor = parquet_rows(arguments.campaigns) > _LARGE_CAMPAIGN
    with ExitStack() as stack:
        stack.enter_context(read_ahead(arguments.result))
        with taking_memory(_BYTES_A_ROW * rows if will_factor else 0):
            progress = stack.enter_context(progress_line(arguments.quiet))
            progress("Opening the result")
            from bignet._api.solution import load
            from bignet._spool import spooling
            from bignet.formats.export.units import Units
            from bignet.report.changes import describe_changes
            from bignet.storage.folder import check_destination

        if out:
            check_destination(out, arguments.overwrite)
        old = load(arguments.result)
        if is_trial:
            effect = old.what_if(campaign, first_order=arguments.first_order, **options)
        else:
            with spooling(out) as written:
                solution = old.update(campaign, progress=progress, **options)
                progress("Writing the result")
                written()
                solution.save(out, overwrite=arguments.overwrite)
    if is_trial:
        warnings = (f"Warning: {printable(text)}" for text in effect.warnings)
        print(describe_changes(effect.summary, Units.of(old.summary["reference"])), *warnings, sep="\n\n")
    elif not arguments.quiet:
        print_solution(solution, out)
