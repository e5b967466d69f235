"""What a listing holds, section by section."""

import json
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import counted
from bignet.formats.export.units import Units, fixed, grid_unit
from bignet.frames.record import describe_frames
from bignet.geodesy.map_grid import job_grid
from bignet.geodesy.space import Plane
from bignet.report.changes import change_facts
from bignet.report.facts import Facts, coordinate_facts, notice_facts, result_facts, unit_words, written
from bignet.report.listing.cells import StationCells, has_set_up, observation_cells, plain_cells, set_up_cells
from bignet.report.listing.layout import Cells, Column, Section, Table
from bignet.report.subject import numbers
from bignet.results.decision_table import decision_table, history_table
from bignet.results.pieces import pieces
from bignet.results.result import Result

_PRECISION = (
    "sd is a standard deviation. Major, Minor and Azimuth give the standard error ellipse. The 95% figures are the "
    "radius of a circle, and half of a height interval, that hold the true position with that probability. Shift is "
    "from the input coordinates, and Moved from the result that an update began with. A blank was not computed, or is "
    "not determined."
)
_OBSERVATIONS = (
    "Residual is adjusted less observed. Sigma is the standard deviation that was used, and Stated that of the input "
    "where it differs. w is the residual over its own standard deviation, and χ² tests a vector as a whole. r is the "
    "redundancy: 0 if nothing checks the observation, and 1 if the others alone fix it. MDB is the smallest blunder "
    "that the test would probably find."
)
_SET_UPS = "As in the input, for the observations that state any. A blank height is zero. Length is that levelled."
_ROWS = 1 << 14
_BY_TYPE = "The root mean square (RMS) of w is near 1 for a type whose sigmas are right."


def record(result: Result, units: Units) -> Iterator[Section]:
    summary, space = result.summary.as_json(), result.station_tables.space
    is_local, projection = isinstance(space, Plane), summary["reference"].get("projection")
    grid = job_grid(projection) if projection else None
    stations = StationCells(units, grid_unit(grid.crs) if grid else "", is_local)

    def table(name: str, cells: Callable[[pa.Table], Cells]) -> Table:
        return Table(lambda: map(cells, pieces(result, name)))

    if isinstance(space, Plane):
        words = {"n": "north", "e": "east", "s": "south", "w": "west"}
        system = [("Coordinates", f"local, with x to the {words[space.axes[0]]} and y to the {words[space.axes[1]]}")]
    else:
        system = coordinate_facts(summary["reference"], grid and grid.crs)
        system.insert(1, ("Ellipsoid", f"a = {space.semi_major_m:.3f} m, f = {space.flattening:.12f}"))
    yield Section("Summary", [[("Listed", written()), *result_facts(result), *system, ("Units", unit_words(units))]])
    yield Section("Findings and warnings", [notice_facts(result.summary.notices) or [("None", "")]])
    yield Section(
        "Inputs", [_inputs(result), [("Prepared", step["text"]) for step in summary.get("preparation") or ()]]
    )
    for name, own in result.summary.lists.items():
        yield Section(f"Before adjusting: {name.replace('_', ' ')}", [_plain(own)])
    yield Section("Options", [_options(result)])
    yield Section("Updates", [_lineage(result), change_facts(summary["update"]) if summary["lineage"] else []])
    yield Section("Control", [_datum(result), table("stations", stations.control)])
    by_type = _by_type(result)
    yield Section("Tests by type", [Table(lambda: [by_type])], _BY_TYPE)
    yield Section("Variance components", [_records(summary["variance_components"])], "Factors on each group's sigmas.")
    yield Section("Systematic parameters", [_records(summary["parameters"])])
    yield Section("Decisions", [_decisions(result)], "What was decided about the stated network, in this order.")
    yield Section("Adjusted coordinates", [table("stations", stations.coordinates)])
    yield Section("Uncertainty and shifts", [table("stations", stations.precision)], _PRECISION)
    yield Section("Uncertainty with type B added", [table("stations", stations.total_precision)])
    yield Section("Velocities", [table("stations", stations.velocities)])
    if not is_local:
        yield Section("Geocentric coordinates", [table("stations", stations.geocentric)])
    yield Section("Set-ups and sections", [Table(partial(_set_ups, result, units))], _SET_UPS)
    cells = partial(observation_cells, units=units, critical_w=summary["critical_w"])
    yield Section("Observations", [table("observations", cells)], _OBSERVATIONS)


def _inputs(result: Result) -> Facts:
    facts = []
    for file in result.summary.inputs:
        facts += [
            ("File", file.path),
            ("", f"SHA-256 {file.sha256}"),
            *(("", line) for line in describe_frames([file])),
        ]
    return facts or [("None", "the tables were given in Python, not read from files")]


def _options(result: Result) -> Facts:
    """Those that shape the adjustment, at their defaults too, then whatever else was asked for."""
    summary = result.summary
    own = {name: value for name, value in summary.options.as_json().items() if value not in (None, (), [], {})}
    shaping = ", ".join(f"{name} = {json.dumps(value, ensure_ascii=False, default=str)}" for name, value in own.items())
    asked = ", ".join(f"{name} = {value}" for name, value in summary.asked.items())
    lines = [line for line in (summary.config or "").splitlines() if line.strip()]
    return [
        ("Adjustment", shaping),
        *([("This update" if summary.lineage else "Also asked for", asked)] if asked else []),
        *(("" if k else "Options file", line.expandtabs()) for k, line in enumerate(lines)),
    ]


def _lineage(result: Result) -> Facts:
    facts = []
    for step in history_table(result.summary, result.history).to_pylist() if result.summary.lineage else ():
        text = f"result {step['id']}: {step['changes'] or 'no change to the observations'}"
        text += f"; from {', '.join(step['inputs'])}" if step["inputs"] else ""
        text += f"; vtpv {step['vtpv']:,.2f} for a redundancy of {step['dof']:,}"
        text += f"; reason: {step['reason']}" if step["reason"] else ""
        text += f"; withdrawn by step {step['withdrawn_by']}" if step["withdrawn_by"] else ""
        facts.append((f"Step {step['step']}", text))
    return facts


def _datum(result: Result) -> Facts:
    summary, stations = result.summary, result.station_tables.stations
    facts = [("Held", f"{counted(summary.held_stations, 'station')}, in east (e), north (n) or up (u) as listed")]
    facts = facts if summary.held_stations else []
    facts += [("Prior", f"{each['name']} on {counted(each['stations'], 'station')}") for each in summary.priors]
    if summary.defect:
        over = ", ".join(stations.names(np.flatnonzero(stations.datum.any(1)))) or "all stations"
        facts.append(
            ("Free network", f"a datum defect of {summary.defect:,}, fixed by the least corrections to {over}")
        )
    single = ("position", "height", "ellipsoid_height", "latitude", "longitude", "x", "y")
    if count := sum(summary.observations_by_type.get(name, 0) for name in single):
        facts.append(("Weighted", f"{counted(count, 'observation')} of a position or a height, listed with the others"))
    return facts


def _set_ups(result: Result, units: Units) -> Iterator[Cells]:
    for observations in result.stated_observations():
        rows = has_set_up(observations)
        for first in range(0, len(rows), _ROWS):
            yield set_up_cells(observations.take(rows[first : first + _ROWS]), result.station_tables.stations, units)


def _records(rows: list[dict[str, Any]]) -> Table:
    return Table(lambda: [plain_cells(pa.Table.from_pylist(rows), 5)] if rows else [])


def _decisions(result: Result) -> Table:
    bare = getattr(result.state, "bare", None)  # in blocks, the whole problem would have to be gathered first
    if bare is not None and not bare.decisions and not result.history:
        return Table(list)
    return _plain(decision_table(result.state.problem, result.history))


def _plain(table: pa.Table) -> Table:
    return Table(lambda: (plain_cells(pa.table(batch), 10) for batch in table.to_batches(_ROWS)))


def _by_type(result: Result) -> Cells:
    sums = []
    for piece in pieces(result, "observations", ["type", "enabled", "w", "redundancy"]):
        piece = piece.filter(pc.and_(piece["enabled"], piece["w"].is_valid()))
        w, share = numbers(piece, "w"), numbers(piece, "redundancy")
        own = pa.table({"type": piece["type"], "count": np.ones(len(w)), "r": share, "square": w**2, "w": abs(w)})
        sums.append(_summed(own))
    if not sums:
        return {}
    total = _summed(pa.concat_tables(sums))
    count, share, square, largest = (numbers(total, name) for name in ("count", "r", "square", "w"))
    return {
        Column("Type", is_text=True): total["type"].combine_chunks(),
        Column("Tested"): fixed(count, 0),
        Column("Sum of r"): fixed(share, 1),
        Column("RMS w"): fixed(np.sqrt(square / count), 2),
        Column("Largest |w|"): fixed(largest, 2),
    }


def _summed(table: pa.Table) -> pa.Table:
    ways = [("count", "sum"), ("r", "sum"), ("square", "sum"), ("w", "max")]
    found = table.group_by("type", use_threads=False).aggregate(ways)
    return pa.table({"type": found["type"]} | {name: found[f"{name}_{way}"] for name, way in ways})
