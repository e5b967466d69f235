"""Writing a result in the formats of other programs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import bad_input
from bignet._files import check_new_file, new_file
from bignet._jit import Ints
from bignet._notices import gathering, warn
from bignet.formats.dynadjust.export import write_stations
from bignet.formats.export.geopackage import write_geopackage
from bignet.formats.export.layers import map_layers
from bignet.formats.export.spreadsheet import write_csv
from bignet.formats.export.system import OutputSystem, named, numbers
from bignet.formats.marks import MOST_IN_SINEX, sinex_lines
from bignet.formats.prior import write_prior
from bignet.formats.sinex.writing import MOST_STATIONS, write_sinex
from bignet.geodesy.space import Plane
from bignet.network.kinds import END_COLUMNS
from bignet.network.selection import find_rows
from bignet.network.tables import flags, lookup
from bignet.options.kinds import PathLike
from bignet.results.datum_free import without_datum
from bignet.results.marking import mark_words

if TYPE_CHECKING:
    from bignet._api.solution import Solution


def export(
    solution: "Solution",
    path: PathLike,
    *,
    stations: Sequence[str] | None = None,
    crs: str | None = None,
    observations: bool = False,
    overwrite: bool = False,
) -> tuple[str, ...]:
    """`export(solution, "result.gpkg")` writes one file, whole or not at all, and returns warnings.

    The ending is .csv, .gpkg, .snx, .stn or .parquet. `stations` chooses some, in that order. `crs` is an EPSG code
    or the like for the coordinates. With `observations` a CSV file holds those, and not the stations.
    """
    check_export(path := Path(path), crs, observations, overwrite)
    rows = None
    if stations is not None:
        found = find_rows(stations, solution._result.station_tables.stations.ids, "station", "stations")
        if not len(rows := found[np.sort(np.unique(found, return_index=True)[1])]):
            raise bad_input("stations", "no station is named")
    job = _Job(solution, rows, None if crs is None else str(crs))
    with gathering() as notices, new_file(path, overwrite) as draft:
        (_observations_csv if observations else _WRITERS[path.suffix.lower()])(job, draft)
    return notices.warnings


def check_export(path: Path, crs: str | None, observations: bool, overwrite: bool) -> None:
    """What can be refused before a result is loaded."""
    ending = path.suffix.lower()
    if ending not in _WRITERS:
        raise bad_input(path, f"the format follows the file's ending, which must be one of {', '.join(_WRITERS)}")
    if observations and ending != ".csv":
        raise bad_input(path, "only a .csv file can hold the observations alone")
    if crs is not None and (observations or ending == ".parquet"):
        raise bad_input("crs", "observations and priors stay in the result's own frame")
    check_new_file(path, overwrite)
    target = path.resolve()
    if target.name in ("stations.parquet", "observations.parquet") and (target.parent / "summary.json").is_file():
        raise bad_input(path, "is part of a result, which is never changed")


@dataclass
class _Job:
    solution: "Solution"
    rows: Ints | None  # of the chosen stations
    crs: str | None

    def system(self, rows: Ints | None) -> OutputSystem:
        result = self.solution._result
        stations = result.stations if rows is None else result.stations.take(rows)
        return OutputSystem(stations, result.station_tables.space, result.summary.reference, self.crs)

    def observations(self) -> tuple[pa.Table, Ints]:
        """Those that touch a chosen station, and the rows of their stations."""
        table, ids = self.solution.observations, self.solution.stations["id"].combine_chunks()
        ends = np.column_stack([lookup(table[name], ids) for name in END_COLUMNS])
        if self.rows is None:
            return table, ends
        touches = np.isin(ends, self.rows).any(1)
        return table.filter(touches), ends[touches]


def _stations_csv(job: _Job, path: Path) -> None:
    write_csv(job.system(job.rows).stations, path)


def _observations_csv(job: _Job, path: Path) -> None:
    write_csv(job.solution.observations if job.rows is None else job.observations()[0], path)


def _geopackage(job: _Job, path: Path) -> None:
    (observations, ends), rows, count = job.observations(), job.rows, len(job.solution.stations)
    if rows is not None:  # the lines need their far ends too
        place, count = np.full(count + 1, -1), len(rows)
        rows = np.append(rows, np.setdiff1d(ends[ends >= 0], rows))
        place[rows] = np.arange(len(rows))
        ends = place[ends]
    system = job.system(rows)
    write_geopackage(path, map_layers(system, count, observations, ends), system.crs)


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
    covariance = solution.covariance(system.stations["id"].to_pylist())
    if np.isnan(covariance).any():
        raise bad_input("result", "its covariance is not determined")
    if unstated := [name for name in ("frame", "epoch") if not system.reference.get(name)]:
        warn("no_frame", f"The result states no {' and no '.join(unstated)}, so neither does the SINEX file.")
    result = solution._result
    covariance, notes = without_datum(result, rows, covariance), sinex_lines(mark_words(result, MOST_IN_SINEX))
    write_sinex(path, system.stations, covariance, system.reference, result.summary.as_json(), notes)


def _dna_stations(job: _Job, path: Path) -> None:
    system = job.system(job.rows)
    write_stations(system.stations, system.reference, path)


def _prior(job: _Job, path: Path) -> None:
    write_prior(job.solution._result, job.rows, path)


_WRITERS: dict[str, Callable[[_Job, Path], None]] = {
    ".csv": _stations_csv,
    ".gpkg": _geopackage,
    ".snx": _sinex,
    ".sinex": _sinex,
    ".stn": _dna_stations,
    ".parquet": _prior,
}
