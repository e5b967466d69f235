"""`bignet history`."""

import argparse
from pathlib import Path
from typing import Any

from bignet._errors import printable, some
from bignet.cli.common import add_table_arguments, check_table_destination, write_table

_MOST_SHOWN = 200


def register(commands: Any) -> None:
    text = "the steps that led to a result, and the decisions in force"
    description = f"Show {text}. `bignet update` withdraws either by its number. --out gets the decisions."
    parser = commands.add_parser("history", help=text, description=description)
    parser.add_argument("result", type=Path, metavar="RESULT")
    add_table_arguments(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from bignet._api.solution import load

    check_table_destination(arguments)
    solution = load(arguments.result)
    decisions = solution.decisions
    write_table(decisions, arguments)
    lines = ["Steps", *_columns(("step", "dof", "vtpv", "changes"), map(_step, solution.history.to_pylist())), ""]
    if len(decisions):
        shown = map(_decision, decisions[:_MOST_SHOWN].to_pylist())
        lines += ["Decisions in force", *_columns(("number", "step", "by", "action", "of", "why"), shown)]
    else:
        lines.append("No decisions are in force.")
    if len(decisions) > _MOST_SHOWN:
        lines.append(f"  and {len(decisions) - _MOST_SHOWN:,} more; --out writes them all")
    print(printable("\n".join(lines)))


def _step(row: dict[str, Any]) -> tuple[str, ...]:
    text = row["changes"] or "none to the observations"
    text += f" ({some(row['inputs'], 3)})" if row["inputs"] else ""
    text += f": {row['reason']}" if row["reason"] else ""
    text += f" [withdrawn by step {row['withdrawn_by']}]" if row["withdrawn_by"] else ""
    return str(row["step"]), f"{row['dof']:,}", f"{row['vtpv']:,.2f}", text


def _decision(row: dict[str, Any]) -> tuple[str, ...]:
    action = row["action"] + ("" if row["value"] is None else f" {row['value']:.4g}")
    subject = row["observation"] or row["station"] or row["group"] or ""
    return str(row["number"]), str(row["step"]), row["author"], action, subject, row["reason"]


def _columns(heading: tuple[str, ...], rows: Any) -> list[str]:
    table = [heading, *rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
