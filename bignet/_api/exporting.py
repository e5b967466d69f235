"""Writing a result in the formats of other programs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._api.solved import Solved
from bignet._errors import bad_input
from bignet._files import check_new_file, new_file
from bignet._jit import Ints
from bignet._notices import current, gathering, warn
from bignet.formats.dynadjust.export import write_stations
from bignet.formats.export.epochs import at_epoch, carried, covariance_with_velocities, geocentric_velocities
from bignet.formats.export.geopackage import write_geopackage
from bignet.formats.export.layers import map_layers
from bignet.formats.export.spreadsheet import write_csv
from bignet.formats.export.system import OutputSystem, named, numbers
from bignet.formats.export.units import METRES_IN, Units, grid_unit, observations_in, stations_in
from bignet.formats.export.workbook import write_workbook
from bignet.formats.listings.adjustment import write_adj
from bignet.formats.listings.stations import write_apu, write_cor, write_dynaml, write_xyz
from bignet.formats.listings.subject import Subject
from bignet.formats.marks import MOST_IN_SINEX, sinex_lines
from bignet.formats.prior import write_prior
from bignet.formats.sinex.writing import MOST_STATIONS, write_sinex
from bignet.geodesy.space import Plane
from bignet.inputs.target import epoch_of
from bignet.network.kinds import END_COLUMNS
from bignet.network.selection import find_rows
from bignet.network.tables import flags, lookup
from bignet.options.kinds import PathLike
from bignet.options.reading import Epoch
from bignet.report.facts import coordinate_facts, notice_facts, result_facts, unit_words
from bignet.results.datum_free import without_datum
from bignet.results.marking import mark_words
from bignet.results.pieces import whole_stations


def export(
    solution: Solved,
    path: PathLike,
    *,
    stations: Sequence[str] | None = None,
    crs: str | None = None,
    observations: bool = False,
    units: str | None = None,
    epoch: Epoch | None = None,
    overwrite: bool = False,
) -> tuple[str, ...]:
    """`export(solution, "result.gpkg")` writes one file, whole or not at all, and returns warnings.

    `Solution.export` describes the arguments.
    """
    check_export(path := Path(path), crs, observations, overwrite, units, epoch)
    rows = None
    if stations is not None:
        found = find_rows(stations, solution._result.station_tables.stations.ids, "station", "stations")
        if not len(rows := found[np.sort(np.unique(found, return_index=True)[1])]):
            raise bad_input("stations", "no station is named")
    job = _Job(
        solution, path, rows, None if crs is None else str(crs), units, None if epoch is None else epoch_of(epoch)
    )
    with gathering() as notices, new_file(path, overwrite) as draft:
        (_observations_csv if observations else _WRITERS[path.suffix.lower()])(job, draft)
    return notices.warnings


def check_export(
    path: Path,
    crs: str | None,
    observations: bool,
    overwrite: bool,
    units: str | None = None,
    epoch: Epoch | None = None,
) -> None:
    """What can be refused before a result is loaded."""
    ending = path.suffix.lower()
    if ending not in _WRITERS:
        raise bad_input(path, f"the format follows the file's ending, which must be one of {', '.join(_WRITERS)}")
    if observations and ending != ".csv":
        raise bad_input(path, "only a .csv file can hold the observations alone")
    if crs is not None and (observations or ending == ".parquet"):
        raise bad_input("crs", "observations and priors stay in the result's own frame")
    if crs is not None and ending in _LISTINGS and str(crs).lower() != "utm":
        raise bad_input("crs", "DynAdjust's files stay in the result's own frame; utm adds grid coordinates to them")
    if units is not None and ending not in (".csv", ".xlsx"):
        raise bad_input("units", f"only .csv and .xlsx files can be in other units, not {ending}")
    if not np.isnan(epoch_of(epoch)) and (observations or ending == ".parquet" or ending in _LISTINGS):
        raise bad_input("epoch", "observations, priors and DynAdjust's listings stay at the result's own epoch")
    Units.of({}, units)
    check_new_file(path, overwrite)
    target = path.resolve()
    if target.name in ("stations.parquet", "observations.parquet") and (target.parent / "summary.json").is_file():
        raise bad_input(path, "is part of a result, which is never changed")


@dataclass
class _Job:
    solution: Solved
    path: Path
    rows: Ints | None  # of the chosen stations
    crs: str | None
    units: str | None = None
    epoch: float | None = None

    def system(self, rows: Ints | None) -> OutputSystem:
        result = self.solution._result
        stations = whole_stations(result) if rows is None else whole_stations(result).take(rows)
        reference: Mapping[str, Any] = result.summary.reference
        if self.epoch is not None:
            stations, reference = at_epoch(result, stations, rows, self.epoch)
        return OutputSystem(stations, result.station_tables.space, reference, self.crs)

    def observations(self) -> tuple[pa.Table, Ints]:
        """Those that touch a chosen station, and the rows of their stations."""
        table, ids = self.solution.observations, self.solution.stations["id"].combine_chunks()
        ends = np.column_stack([lookup(table[name], ids) for name in END_COLUMNS])
        if self.rows is None:
            return table, ends
        touches = np.isin(ends, self.rows).any(1)
        return table.filter(touches), ends[touches]


def _stations_csv(job: _Job, path: Path) -> None:
    system = job.system(job.rows)
    if job.units is None:
        write_csv(system.in_own_units(), path)
    else:
        write_csv(stations_in(_units(job, system), system.stations, system.grid_unit), path)


def _observations_csv(job: _Job, path: Path) -> None:
    table = job.solution.observations if job.rows is None else job.observations()[0]
    write_csv(table if job.units is None else observations_in(_units(job), table), path)


def _units(job: _Job, system: OutputSystem | None = None) -> Units:
    """Those chosen, or else a compound system's unit of height, or else the input's."""
    height = grid_unit(system.vertical) if system and system.vertical else ""
    return Units.of(
        job.solution._result.summary.reference, f"{height if height in METRES_IN else ''} {job.units or ''}"
    )


def _workbook(job: _Job, path: Path) -> None:
    solution, system = job.solution, job.system(job.rows)
    units, result = _units(job, system), solution._result
    facts = [*result_facts(result), *coordinate_facts(system.reference, system.crs, system.vertical)]
    facts += [("Units", unit_words(units)), *notice_facts([*result.summary.notices, *current()])]
    sheets = {
        "stations": stations_in(units, system.stations, system.grid_unit),
        "observations": observations_in(units, solution.observations if job.rows is None else job.observations()[0]),
        "summary": pa.table(list(zip(*facts, strict=True)), ["topic", "text"]),
        "decisions": solution.decisions,
    }
    write_workbook(sheets, path)


def _geopackage(job: _Job, path: Path) -> None:
    (observations, ends), rows, count = job.observations(), job.rows, len(job.solution.stations)
    if rows is not None:  # the lines need their far ends too
        place, count = np.full(count + 1, -1), len(rows)
        rows = np.append(rows, np.setdiff1d(ends[ends >= 0], rows))
        place[rows] = np.arange(len(rows))
        ends = place[ends]
    system = job.system(rows)
    write_geopackage(path, map_layers(system, count, observations, ends), system.crs, system.coordinate_epoch)


def _sinex(job: _Job, path: Path) -> None:
    solution, stations = job.solution, job.solution.stations
    if isinstance(solution._result.station_tables.space, Plane):
        raise bad_input("result", "SINEX holds geocentric coordinates, and this network is local")
    rows = np.arange(len(stations)) if job.rows is None else job.rows
    whole = np.isfinite(numbers(stations, *"xyz")).all(1) & flags(pc.equal(stations["unobserved"], ""))
    if not whole[rows].all():
        lacking = named(stations["id"].take(rows[~whole[rows]]))
        cause = f"SINEX needs all three coordinates, and they are not determined for {lacking}"
        if job.rows is not None or not whole.any():
            raise bad_input("stations", cause)
        warn("left_out", cause + ", which are left out.", count=(~whole[rows]).sum())
        rows = rows[whole]
    if len(rows) > MOST_STATIONS:
        cause = f"SINEX is written with the full covariance of at most {MOST_STATIONS:,} stations, not {len(rows):,}"
        raise bad_input("stations", cause + "; choose some (--stations)")
    system = job.system(rows)
    result, velocity = solution._result, None
    if result.summary.options.velocities:
        covariance, velocity = (
            covariance_with_velocities(result, rows),
            geocentric_velocities(result, system.stations, rows),
        )
    else:
        covariance = solution.covariance(system.stations["id"].to_pylist())
    if np.isnan(covariance).any():
        raise bad_input("result", "its covariance is not determined")
    if unstated := [name for name in ("frame", "epoch") if not system.reference.get(name)]:
        warn("no_frame", f"The result states no {' and no '.join(unstated)}, so neither does the SINEX file.")
    covariance, notes = without_datum(result, rows, covariance), sinex_lines(mark_words(result, MOST_IN_SINEX))
    if velocity is not None and job.epoch is not None:
        covariance = carried(covariance, job.epoch - result.summary.reference["epoch"])
    write_sinex(path, system.stations, covariance, system.reference, result.summary.as_json(), notes, velocity)


def _dna_stations(job: _Job, path: Path) -> None:
    system = job.system(job.rows)
    write_stations(system.stations, system.reference, path, orthometric=system.vertical is not None)


def _prior(job: _Job, path: Path) -> None:
    write_prior(job.solution._result, job.rows, path)


def _listing(write: Callable[[Subject, BinaryIO], None], job: _Job, path: Path) -> None:
    grid = None if job.crs is None else job.system(None).stations
    with path.open("wb") as file:
        write(Subject(job.solution._result, job.rows, job.path, grid), file)


_LISTINGS = {".adj": write_adj, ".xyz": write_xyz, ".apu": write_apu, ".cor": write_cor, ".xml": write_dynaml}
_WRITERS: dict[str, Callable[[_Job, Path], None]] = {
    ".csv": _stations_csv,
    ".xlsx": _workbook,
    ".gpkg": _geopackage,
    ".snx": _sinex,
    ".sinex": _sinex,
    ".stn": _dna_stations,
    ".parquet": _prior,
    **{ending: partial(_listing, write) for ending, write in _LISTINGS.items()},
}
