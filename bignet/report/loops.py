"""The terminal summary of `bignet loops`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow.compute as pc

from bignet._errors import counted, one_line, some
from bignet.formats.export.units import METRIC, Units
from bignet.report.terminal import aligned

if TYPE_CHECKING:
    from bignet._api.loops import Loops

_SHOWN = 10


def describe_loops(found: "Loops", units: Units = METRIC) -> str:
    loops, lines = found.loops, []
    for kind, title in (("level", "Levelling"), ("gnss", "Baselines")):
        own = loops.select(["closed", "exceeded", "misclosure", "sigma"]).filter(pc.equal(loops["type"], kind))
        if len(own):
            closed, exceeded, misclosure, sigma = (column.to_numpy() for column in own.columns)
            spread = np.sqrt(np.mean((misclosure / sigma) ** 2) / (3 if kind == "gnss" else 1))
            lines.append(
                f"{title}  {counted(closed.sum(), 'loop')} and {counted((~closed).sum(), 'traverse')}; "
                f"{exceeded.sum():,} out of tolerance"
                + f"; misclosures are {spread:.2f} times their sigmas (rms)"
                * bool(np.isfinite(spread))
            )
    if not lines:
        lines.append("There are no levelling or baseline loops.")
    member, failed = (found.observations[name].to_numpy() for name in ("loops", "exceeded"))
    if len(alone := np.flatnonzero(member == 0)):
        lines.append(f"In no loop: {some(found.observations['id'].take(alone).to_pylist(), 5)}")
    if len(loops):
        long, small = _route_unit(units)[0], units.small_length[0]
        rows = [["Type", "Route", f"Length {long}", f"Misclosure {small}", f"Tolerance {small}", ""]]
        lines += ["", "Worst loops", *aligned(rows + [_row(loop, units) for loop in loops[:_SHOWN].to_pylist()], 2)]
    # A blunder upsets every loop through it, while its neighbours also lie in loops that close.
    if len(suspects := np.flatnonzero(2 * failed > member)):
        suspects = suspects[np.argsort((member - 2 * failed)[suspects], kind="stable")][:_SHOWN]
        rows = [[found.observations["id"][i].as_py(), f"{failed[i]} of {member[i]}"] for i in suspects]
        lines += ["", "Suspect observations", *aligned([["Id", "Loops out of tolerance"], *rows], 1)]
    if found.warnings:
        lines += ["", *(f"Warning: {warning}" for warning in found.warnings)]
    return "\n".join(map(one_line, lines))


def _route_unit(units: Units) -> tuple[str, float, int]:
    """Its name, its size in metres, and the decimals to show."""
    return ("km", 1e3, 1) if units.length == "m" else (units.length, units.metres, 0)


def _row(loop: dict[str, Any], units: Units) -> list[str]:
    (_, size, decimals), factor = _route_unit(units), units.small_length[1]
    route = loop["stations"] + loop["stations"][: loop["closed"]]
    return [
        loop["type"],
        " > ".join(route if len(route) <= 6 else [*route[:3], f"({len(route) - 5:,} more)", *route[-2:]]),
        "" if loop["length"] is None else f"{loop['length'] / size:.{decimals}f}",
        f"{loop['misclosure'] * factor:.{units.small_decimals}f}",
        f"{loop['tolerance'] * factor:.{units.small_decimals}f}",
        "exceeded" * loop["exceeded"],
    ]
