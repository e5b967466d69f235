"""What an update changed and how two results differ, for the terminal."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from bignet._errors import one_line, printable
from bignet.formats.export.units import METRIC, Units
from bignet.report.facts import Facts
from bignet.report.terminal import aligned, largest
from bignet.results.decision_table import changes_in_words

_ROUTES = {
    "schur": "solved with the stored factor",
    "datum": "moved to the new datum with the stored factor",
    "refactor": "factored again in the stored order",
    "reorder": "ordered and factored again",
    "blocks": "the blocks that changed were reduced again",
    "first order": "estimated to first order",
}


def describe_changes(update: Mapping[str, Any], units: Units = METRIC) -> str:
    (unit, factor), decimals = units.small_length, max(units.small_decimals, 2)
    changes = changes_in_words(update)
    lines = [
        f"Changes       {changes or 'none to the observations'}",
        f"Method        {_ROUTES[update['route']]}" + (f", as {update['reason']}" if update["reason"] else ""),
        f"Rise in vtpv  {update['vtpv_rise']:+,.2f} for {update['dof_rise']:+,} redundancy{_verdict(update)}",
    ]
    if update["largest_shifts"]:
        rows = [
            (row["id"], *("" if row[letter] is None else f"{row[letter] * factor:.{decimals}f}" for letter in "enu"))
            for row in update["largest_shifts"]
        ]
        lines += ["", f"Largest shifts ({unit})", *aligned([("id", "east", "north", "up"), *rows], 1)]
    return printable("\n".join(lines))


def change_facts(update: Mapping[str, Any]) -> Facts:
    """The same without the shifts, as topics and their text."""
    lines = describe_changes({**update, "largest_shifts": []}).splitlines()
    return [(topic, text.strip()) for topic, _, text in (line.partition("  ") for line in lines)]


def _verdict(update: Mapping[str, Any]) -> str:
    test = update["test"]
    if test is None:
        return ""
    subject = "what was added" if update["dof_rise"] > 0 else "what was removed"
    if test["passed"]:
        return f": {subject} fits the network (p = {test['probability']:.2g})"
    own = test["probability_against_network"]
    aside = "" if own is None else f"; against the network's own scatter, p = {own:.2g}"
    return f": {subject} DOES NOT FIT its sigmas (p = {test['probability']:.2g}{aside})"


def describe_comparison(stations: pa.Table, summary: Mapping[str, Any], units: Units = METRIC) -> str:
    (unit, factor), decimals = units.small_length, units.small_decimals
    shifts = np.column_stack([stations[f"shift_{letter}"].to_numpy() for letter in "enu"])
    size = stations["chi2"].to_numpy() if summary["tested"] else np.nansum(shifts**2, axis=1)
    rows: list[tuple[str, ...]] = [("id", "east", "north", "up", "p", "")]
    for row in largest(stations, size, 10):
        own = (row[f"shift_{letter}"] for letter in "enu")
        moved = ("" if shift is None else f"{shift * factor:.{decimals}f}" for shift in own)
        rows.append(
            (
                row["id"],
                *moved,
                "" if row["probability"] is None else f"{row['probability']:.1g}",
                "*" * bool(row["significant"]),
            )
        )
    lines = [
        f"Stations     {summary['stations']:,} in common; the results are {summary['relation']}",
        f"Significant  {summary['significant']:,} of {summary['tested']:,} (p < {summary['significance']:.1g})"
        if summary["tested"]
        else "Significant  not tested",
        "",
        f"Most significant shifts ({unit})" if summary["tested"] else f"Largest shifts ({unit})",
        *aligned(rows, 1),
        *(f"\nWarning: {one_line(text)}" for text in summary["warnings"]),
    ]
    return printable("\n".join(lines))
